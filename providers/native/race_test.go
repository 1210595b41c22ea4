//go:build race

package native

// underRace trims the largest cases, which the race detector slows twenty times.
const underRace = true
