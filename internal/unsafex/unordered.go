//go:build !amd64 || race

package unsafex

const ordered = false
