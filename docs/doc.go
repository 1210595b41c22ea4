// Package docs has no code. Its tests hold the manual to the source: its Go is
// taken from compiled files, its configuration files load, and its links lead
// somewhere.
package docs
