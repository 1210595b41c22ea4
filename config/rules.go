package config

import "reflect"

// checkRules reports the settings of a cache that cannot work together,
// whatever its provider.
func checkRules(s scope, c Cache) {
	if e := c.Expiry; e.Jitter > 0 && e.AfterCreate == 0 && e.AfterWrite == 0 &&
		!s.unread("expiry.afterCreate", "expiry.afterWrite") {
		s.fail("expiry.jitter", "needs afterCreate or afterWrite, which it shortens")
	}
	if c.LoadBatch.Wait > 0 && c.LoadBatch.Size == 0 && !s.unread("loadBatch.size") {
		s.fail("loadBatch.wait", "needs loadBatch.size, which turns batching on")
	}
	switch r := c.Resilience; {
	case r.MaxRetryAfter > 0 && r.RetryAfter == 0 && !s.unread("resilience.retryAfter"):
		s.fail("resilience.maxRetryAfter", "needs resilience.retryAfter, which turns the caching of errors on")
	case r.MaxRetryAfter > 0 && r.MaxRetryAfter < r.RetryAfter:
		s.fail("resilience.maxRetryAfter", "must not be shorter than %s", s.cite("resilience.retryAfter"))
	}
	if r := c.Resilience; r.ServeStaleAfter > 0 && r.StaleFor == 0 && !s.unread("resilience.staleFor") {
		s.fail("resilience.serveStaleAfter", "needs resilience.staleFor, which keeps the stale values")
	}
	if c.WeakValues && c.SoftValues {
		s.fail("softValues", "cannot be combined with %s", s.cite("weakValues"))
	}
	if c.WeakValues && c.StoreByValue {
		s.fail("storeByValue", "cannot be combined with %s: nothing else would refer to the copy", s.cite("weakValues"))
	}

	w := c.Writer
	if w.Mode == WriteBehind && w.MaxRetryAfter > 0 && w.MaxRetryAfter < w.RetryAfter {
		s.fail("writer.maxRetryAfter", "must not be shorter than %s", s.cite("writer.retryAfter"))
	}
	for _, f := range writeBehindFields {
		if w.Mode != WriteBehind && !reflect.ValueOf(w).FieldByIndex(f.index).IsZero() && !s.unread("writer.mode") {
			s.fail("writer."+f.key, "is only for write-behind; set writer.mode to behind, or remove it")
		}
	}
}

// writeBehindFields are the fields of a Writer after Name and Mode.
var writeBehindFields = shapeOf(reflect.TypeFor[Writer]()).fields[2:]
