package main

import (
	"strings"
	"testing"
)

func TestEveryProviderGivesTheSameTour(t *testing.T) {
	const tour = `
  load 1
  event Created 1 {jam 3}
  get 1: {jam 3} true
  get 1: {jam 3} true
  load 2
  get 2: { 0} false
  write 1 {jam 2}
  event Updated 1 {jam 2}
  event Expired 1 {jam 2}
  hits 2, misses 2, expirations 1
`
	var out strings.Builder
	if err := run(t.Context(), &out); err != nil {
		t.Fatal(err)
	}
	if want := "on-bigcache" + tour + "on-native" + tour + "on-ristretto" + tour; out.String() != want {
		t.Errorf("got:\n%s\nwant:\n%s", out.String(), want)
	}
}
