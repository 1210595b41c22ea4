package main

import (
	"cmp"
	"context"
	"database/sql"
	"encoding/json"
	"net/http"
	"strconv"

	"github.com/larder-cache/larder/manager"
)

const pageSize = 20

// A listKey names one page of a category.
type listKey struct {
	Category string
	Page     int
}

// categories serves lists of product ids. A new member can move every page of its category, and
// nobody knows which pages are cached. So they share a tag, and go together.
type categories struct {
	db    *sql.DB
	lists *manager.Cache[listKey, []int64]
}

func categoryTag(name string) string { return "category:" + name }

func openCategories(m *manager.Manager, db *sql.DB) (c categories, err error) {
	c.db = db
	c.lists, err = manager.GetCache(m, "lists", &manager.Options[listKey, []int64]{
		Loader: manager.LoaderFunc[listKey, []int64](c.load),
		Tags:   func(key listKey, _ []int64) []string { return []string{categoryTag(key.Category)} },
	})
	return c, err
}

func (c categories) mount(mux *http.ServeMux) {
	mux.Handle("GET /categories/{name}", endpoint(c.page))
	mux.Handle("PUT /categories/{name}/{id}", withID(c.change("INSERT OR IGNORE INTO listings VALUES (?, ?)")))
	mux.Handle("DELETE /categories/{name}/{id}", withID(c.change("DELETE FROM listings WHERE category = ? AND product = ?")))
}

func categoryOf(r *http.Request) (string, error) {
	name := r.PathValue("name")
	if len(name) > 100 {
		return "", badRequest("the name of a category has at most 100 bytes")
	}
	return name, nil
}

func (c categories) page(r *http.Request) ([]int64, error) {
	name, err := categoryOf(r)
	if err != nil {
		return nil, err
	}
	page, err := strconv.Atoi(cmp.Or(r.URL.Query().Get("page"), "1"))
	if err != nil || page < 1 || page > 10_000 {
		return nil, badRequest("a page is a number from 1 to 10000")
	}
	ids, _, err := c.lists.Get(r.Context(), listKey{name, page})
	return ids, err
}

func (c categories) load(ctx context.Context, key listKey) (ids []int64, _ error) {
	var list []byte
	err := c.db.QueryRowContext(ctx,
		"SELECT json_group_array(product) FROM (SELECT product FROM listings WHERE category = ? ORDER BY product LIMIT ? OFFSET ?)",
		key.Category, pageSize, (key.Page-1)*pageSize).Scan(&list)
	if err == nil {
		err = json.Unmarshal(list, &ids)
	}
	return ids, err
}

// change returns the handler that runs a statement on a category and a product.
func (c categories) change(statement string) func(*http.Request, int64) (struct{}, error) {
	return func(r *http.Request, id int64) (done struct{}, _ error) {
		name, err := categoryOf(r)
		if err != nil {
			return done, err
		}
		// The database comes first, or a load could cache the old list again. A statement
		// that has failed may still have committed, so the lists go either way.
		_, err = c.db.ExecContext(r.Context(), statement, name, id)
		return done, cmp.Or(err, c.lists.InvalidateTags(r.Context(), categoryTag(name)))
	}
}
