// Package native is Larder's own store, and the default provider.
package native
