package main

import (
	"context"
	"database/sql"
	"encoding/json"
	"errors"
	"fmt"
	"net/url"
	"sync"

	_ "modernc.org/sqlite" // registers the driver "sqlite"

	"github.com/larder-cache/larder/manager"
	"github.com/larder-cache/larder/writers"
)

// A Product is one row of the database, and one value of the cache.
type Product struct {
	Name       string `json:"name"`
	PriceCents int64  `json:"priceCents"`
	Stock      int64  `json:"stock"`
}

// migrations has the statements that take the database from each version to the next.
var migrations = []string{`
CREATE TABLE products (
	id          INTEGER PRIMARY KEY,
	name        TEXT    NOT NULL,
	price_cents INTEGER NOT NULL,
	stock       INTEGER NOT NULL
) STRICT;
INSERT INTO products VALUES (1, 'Rye flour', 340, 120), (2, 'Heather honey', 890, 35), (3, 'Sea salt', 215, 400);
PRAGMA user_version = 1;`, `
CREATE TABLE listings (
	category TEXT    NOT NULL,
	product  INTEGER NOT NULL,
	PRIMARY KEY (category, product)
) STRICT;
INSERT INTO listings VALUES ('baking', 1), ('baking', 3);
PRAGMA user_version = 2;`,
}

// openDatabase opens the file, and gives a new one its tables and three products.
func openDatabase(ctx context.Context, path string) (*sql.DB, error) {
	db, err := sql.Open("sqlite", "file:"+url.PathEscape(path)+
		"?_txlock=immediate&_pragma=busy_timeout(10000)&_pragma=journal_mode(WAL)")
	if err != nil {
		return nil, err
	}
	db.SetMaxOpenConns(8)
	db.SetMaxIdleConns(8)

	err = transact(ctx, db, func(tx *sql.Tx) error {
		var version int
		err := tx.QueryRowContext(ctx, "PRAGMA user_version").Scan(&version)
		for ; err == nil && version < len(migrations); version++ {
			_, err = tx.ExecContext(ctx, migrations[version])
		}
		return err
	})
	if err != nil {
		return nil, errors.Join(fmt.Errorf("opening the database %s: %w", path, err), db.Close())
	}
	return db, nil
}

func transact(ctx context.Context, db *sql.DB, work func(*sql.Tx) error) error {
	tx, err := db.BeginTx(ctx, nil)
	if err != nil {
		return err
	}
	defer func() { _ = tx.Rollback() }() // does nothing after a commit
	if err := work(tx); err != nil {
		return err
	}
	return tx.Commit()
}

// productTable is the cache's loader and its writer. The bulk methods make a
// GetAll one query, and a write-behind batch one transaction.
type productTable struct {
	db      *sql.DB
	writing sync.Mutex // SQLite takes one writer at a time, and has the others poll
}

var (
	_ manager.BulkLoader[int64, Product] = (*productTable)(nil)
	_ writers.BulkWriter[int64, Product] = (*productTable)(nil)
)

func (t *productTable) Load(ctx context.Context, id int64) (p Product, err error) {
	err = t.db.QueryRowContext(ctx, "SELECT name, price_cents, stock FROM products WHERE id = ?", id).
		Scan(&p.Name, &p.PriceCents, &p.Stock)
	if errors.Is(err, sql.ErrNoRows) {
		return p, manager.ErrNotFound
	}
	return p, err
}

func (t *productTable) LoadAll(ctx context.Context, ids []int64) (map[int64]Product, error) {
	list, err := json.Marshal(ids)
	if err != nil {
		return nil, err
	}
	rows, err := t.db.QueryContext(ctx,
		"SELECT id, name, price_cents, stock FROM products WHERE id IN (SELECT value FROM json_each(?))", string(list))
	if err != nil {
		return nil, err
	}
	defer func() { _ = rows.Close() }() // rows.Err reports what matters

	found := make(map[int64]Product, len(ids))
	for rows.Next() {
		var id int64
		var p Product
		if err := rows.Scan(&id, &p.Name, &p.PriceCents, &p.Stock); err != nil {
			return nil, err
		}
		found[id] = p
	}
	return found, rows.Err()
}

func (t *productTable) Write(ctx context.Context, id int64, p Product) error {
	return t.WriteAll(ctx, map[int64]Product{id: p})
}

func (t *productTable) WriteAll(ctx context.Context, products map[int64]Product) error {
	return t.change(ctx, func(tx *sql.Tx) error {
		for id, p := range products {
			if _, err := tx.ExecContext(ctx, "REPLACE INTO products VALUES (?, ?, ?, ?)", id, p.Name, p.PriceCents, p.Stock); err != nil {
				return err
			}
		}
		return nil
	})
}

func (t *productTable) Delete(ctx context.Context, id int64) error {
	return t.DeleteAll(ctx, []int64{id})
}

func (t *productTable) DeleteAll(ctx context.Context, ids []int64) error {
	return t.change(ctx, func(tx *sql.Tx) error {
		for _, id := range ids {
			if _, err := tx.ExecContext(ctx, "DELETE FROM products WHERE id = ?", id); err != nil {
				return err
			}
		}
		return nil
	})
}

func (t *productTable) change(ctx context.Context, work func(*sql.Tx) error) error {
	t.writing.Lock()
	defer t.writing.Unlock()
	return transact(ctx, t.db, work)
}
