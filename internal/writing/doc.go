// Package writing gives changes to a user's writer: at once with [Apply], or
// later from a [Queue].
package writing
