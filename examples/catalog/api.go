package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"strconv"
	"strings"

	"github.com/larder-cache/larder/manager"
)

const (
	maxBodyBytes = 16 << 10
	maxListed    = 100
)

// api is the service. It knows only the cache, which calls the database.
type api struct {
	products *manager.Cache[int64, Product]
}

func (a api) mount(mux *http.ServeMux) {
	mux.Handle("GET /products", endpoint(a.list))
	mux.Handle("GET /products/{id}", withID(a.get))
	mux.Handle("PUT /products/{id}", withID(a.put))
	mux.Handle("DELETE /products/{id}", withID(a.remove))
	mux.Handle("POST /products/{id}/orders", withID(a.order))
}

// get reads through: a miss loads the row, once however many ask.
func (a api) get(r *http.Request, id int64) (Product, error) {
	p, ok, err := a.products.Get(r.Context(), id)
	if err == nil && !ok {
		err = errNoProduct
	}
	return p, err
}

// list loads whichever products are missing in one query.
func (a api) list(r *http.Request) (map[int64]Product, error) {
	var ids []int64
	for text := range strings.SplitSeq(r.URL.Query().Get("ids"), ",") {
		id, err := parseID(text)
		if err != nil {
			return nil, err
		}
		if ids = append(ids, id); len(ids) > maxListed {
			return nil, badRequest("ids lists more than %d products", maxListed)
		}
	}
	return a.products.GetAll(r.Context(), ids)
}

// put checks the product first: write-behind cannot pass on the database's refusal.
func (a api) put(r *http.Request, id int64) (p Product, err error) {
	body := json.NewDecoder(r.Body)
	body.DisallowUnknownFields()
	switch err := body.Decode(&p); {
	case err != nil:
		return p, badRequest("the body is not a product: %v", err)
	case body.More():
		return p, badRequest("the body goes on after the product")
	case strings.TrimSpace(p.Name) == "":
		return p, badRequest("the product has no name")
	case p.PriceCents < 0 || p.Stock < 0:
		return p, badRequest("priceCents and stock cannot be negative")
	}
	return p, a.products.Put(r.Context(), id, p)
}

func (a api) remove(r *http.Request, id int64) (struct{}, error) {
	_, err := a.products.Remove(r.Context(), id)
	return struct{}{}, err
}

// order takes one from the stock. The processor owns the key while it runs, in
// every replica, so the last one is never sold twice.
func (a api) order(r *http.Request, id int64) (Product, error) {
	return manager.Invoke(r.Context(), a.products, id, func(_ context.Context, e *manager.MutableEntry[int64, Product]) (Product, error) {
		p, ok, err := e.Value()
		switch {
		case err != nil:
			return p, err
		case !ok:
			return p, errNoProduct
		case p.Stock == 0:
			return p, errSoldOut
		}
		p.Stock--
		e.Set(p)
		return p, nil
	})
}

// A clientError is one whose text the client may see.
type clientError struct {
	status int
	text   string
}

func (e *clientError) Error() string { return e.text }

var (
	errNoProduct = &clientError{http.StatusNotFound, "there is no such product"}
	errSoldOut   = &clientError{http.StatusConflict, "the product is sold out"}
)

func badRequest(format string, args ...any) error {
	return &clientError{http.StatusBadRequest, fmt.Sprintf(format, args...)}
}

func parseID(text string) (int64, error) {
	id, err := strconv.ParseInt(text, 10, 64)
	if err != nil || id < 1 {
		return 0, badRequest("an id is a positive whole number, and %q is not", text)
	}
	return id, nil
}

func withID[T any](handle func(*http.Request, int64) (T, error)) http.Handler {
	return endpoint(func(r *http.Request) (result T, _ error) {
		id, err := parseID(r.PathValue("id"))
		if err != nil {
			return result, err
		}
		return handle(r, id)
	})
}

// endpoint answers with the result of handle, or its error, as JSON.
func endpoint[T any](handle func(*http.Request) (T, error)) http.Handler {
	return http.MaxBytesHandler(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		result, err := handle(r)
		if err == nil {
			_ = json.NewEncoder(w).Encode(result) // if it fails, the client has gone
			return
		}
		told, ok := errors.AsType[*clientError](err)
		if !ok {
			told = &clientError{http.StatusServiceUnavailable, "the catalog is unavailable"}
			if r.Context().Err() == nil {
				slog.Error("a request failed", "route", r.Pattern, "error", err)
			}
		}
		w.WriteHeader(told.status)
		_ = json.NewEncoder(w).Encode(map[string]string{"error": told.text})
	}), maxBodyBytes)
}
