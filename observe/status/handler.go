package status

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"mime"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/larder-cache/larder/manager"
)

const (
	defaultInterval = 5 * time.Second
	minInterval     = 100 * time.Millisecond
)

// Options sets up a [Handler]. Nil means the defaults.
type Options struct {
	// Title heads the page. The default is "Caches".
	Title string

	// Interval is the time between samples of the caches. The last 120 are
	// kept, so the default of 5 s shows ten minutes. The least is 100 ms.
	Interval time.Duration
}

// A Handler serves the status page and its JSON. It is safe for concurrent use.
type Handler struct {
	m       *manager.Manager
	opts    Options
	history history

	stop    context.CancelFunc
	stopped chan struct{}
}

// NewHandler returns a handler for the caches of m. It samples them on a
// goroutine of its own until [Handler.Close], so that the page has a past to
// show when it is first opened.
func NewHandler(m *manager.Manager, opts *Options) (*Handler, error) {
	o := *cmp.Or(opts, &Options{})
	o.Title, o.Interval = cmp.Or(o.Title, "Caches"), cmp.Or(o.Interval, defaultInterval)
	if m == nil {
		return nil, fmt.Errorf("cache status: %w: the manager is nil", manager.ErrInvalid)
	}
	if o.Interval < minInterval {
		return nil, fmt.Errorf("cache status: %w: the interval is %v, and the least is %v", manager.ErrInvalid, o.Interval, minInterval)
	}

	ctx, stop := context.WithCancel(context.Background())
	h := &Handler{m: m, opts: o, stop: stop, stopped: make(chan struct{})}
	h.history.record(time.Now(), m.Status(ctx))
	go h.sample(ctx)
	return h, nil
}

func (h *Handler) sample(ctx context.Context) {
	defer close(h.stopped)
	ticker := time.NewTicker(h.opts.Interval)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
			h.history.record(time.Now(), h.m.Status(ctx))
		case <-ctx.Done():
			return
		}
	}
}

// Close stops the sampling. The handler goes on answering, with no new history.
// It can be repeated, and always returns nil.
func (h *Handler) Close() error {
	h.stop()
	<-h.stopped
	return nil
}

// ServeHTTP answers GET and HEAD, whatever the path.
func (h *Handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	header := w.Header()
	header.Set("Cache-Control", "no-store")
	header.Set("Content-Security-Policy", page().policy)
	header.Set("Referrer-Policy", "no-referrer")
	header.Set("X-Content-Type-Options", "nosniff")
	header.Add("Vary", "Accept")

	if r.Method != http.MethodGet && r.Method != http.MethodHead {
		header.Set("Allow", "GET, HEAD")
		http.Error(w, "the status page is read-only", http.StatusMethodNotAllowed)
		return
	}
	query := r.URL.Query()
	format := cmp.Or(query.Get("format"), accepted(r.Header.Get("Accept")))
	if format != "html" && format != "json" {
		http.Error(w, "the format is html or json", http.StatusBadRequest)
		return
	}

	caches := h.m.Status(r.Context())
	if names := query["cache"]; names != nil {
		wanted := make(map[string]bool, len(names))
		for _, name := range names {
			wanted[strings.ToLower(name)] = true
		}
		caches = slices.DeleteFunc(caches, func(s manager.Status) bool { return !wanted[strings.ToLower(s.Name)] })
	}
	body, err := json.Marshal(h.report(caches))
	if err != nil {
		http.Error(w, err.Error(), http.StatusInternalServerError)
		return
	}

	if format == "json" {
		header.Set("Content-Type", "application/json")
		body = append(body, '\n')
	} else {
		header.Set("Content-Type", "text/html; charset=utf-8")
		body = page().with(body)
	}
	header.Set("Content-Length", strconv.Itoa(len(body)))
	if r.Method == http.MethodGet {
		_, _ = w.Write(body) // if it fails, the client has gone
	}
}

// accepted returns the format that an Accept header prefers.
func accepted(header string) string {
	format, best := "html", 0.0
	for item := range strings.SplitSeq(header, ",") {
		kind, params, _ := mime.ParseMediaType(item)
		quality, _ := strconv.ParseFloat(cmp.Or(params["q"], "1"), 64)
		if (kind == "text/html" || kind == "application/json") && quality > best {
			_, format, _ = strings.Cut(kind, "/")
			best = quality
		}
	}
	return format
}
