// Package measure turns the status of a manager's caches into measurements, so
// that every exporter reports the same things under the same conditions.
package measure
