package codec_test

import (
	"encoding/hex"
	"encoding/json"
	"net/netip"
	"regexp"
	"strconv"
	"strings"
	"time"
)

type (
	Base struct {
		ID   int
		Note string `json:"note,omitempty"`
	}
	Other    struct{ ID int }
	Optional struct {
		N int `json:",omitempty"`
	}
	hiddenBase struct{ Rank int }

	Tree struct {
		Name     string
		Children []*Tree `json:",omitempty"`
		Index    map[string]*Tree
	}
	Chain  struct{ Next *Chain }
	Nest   []Nest
	Loop   *Loop
	Itself struct {
		*Itself
		N int
	}
)

// UUID has both text methods.
type UUID [4]byte

func (u UUID) MarshalText() ([]byte, error) { return hex.AppendEncode(nil, u[:]), nil }

func (u *UUID) UnmarshalText(text []byte) error {
	_, err := hex.Decode(u[:], text)
	return err
}

// Secret has a marshal method that cannot be undone.
type Secret string

func (Secret) MarshalText() ([]byte, error) { return []byte("***"), nil }

// Folded changes what it reads.
type Folded string

func (f *Folded) UnmarshalText(text []byte) error {
	*f = Folded(strings.ToLower(string(text)))
	return nil
}

// Lossy has methods that forget a field.
type Lossy struct{ Kept, Lost string }

func (l Lossy) MarshalText() ([]byte, error) { return []byte(l.Kept), nil }

func (l *Lossy) UnmarshalText(text []byte) error {
	l.Kept = string(text)
	return nil
}

// Counter has methods on its pointer only, and accepts any JSON.
type Counter struct{ n int }

func (c *Counter) MarshalJSON() ([]byte, error) { return json.Marshal(c.n) }
func (c *Counter) MarshalText() ([]byte, error) { return c.MarshalJSON() }
func (c *Counter) UnmarshalText(b []byte) error { return c.UnmarshalJSON(b) }

func (c *Counter) UnmarshalJSON(b []byte) error {
	c.n, _ = strconv.Atoi(string(b))
	return nil
}

// Stamped takes its methods from the time.
type Stamped struct {
	time.Time
	Name string
}

// Labelled overrides the methods that it would take from the UUID.
type Labelled struct {
	UUID
	Label string
}

func (l Labelled) MarshalText() ([]byte, error) {
	return append(hex.AppendEncode(nil, l.UUID[:]), l.Label...), nil
}

func (l *Labelled) UnmarshalText(text []byte) error {
	l.Label = string(text[8:])
	return l.UUID.UnmarshalText(text[:8])
}

// Relabelled overrides the text method, but not the binary one that CBOR prefers.
type Relabelled struct {
	netip.Addr
	Label string
}

func (r Relabelled) MarshalText() ([]byte, error) { return []byte(r.Label), nil }

// Ring is cyclic, and its methods cope with that.
type Ring struct{ Next *Ring }

func (*Ring) MarshalText() ([]byte, error) { return []byte("ring"), nil }

func (r *Ring) UnmarshalText([]byte) error {
	r.Next = r
	return nil
}

// Small calls every value under ten zero.
type Small int

func (s Small) IsZero() bool { return s < 10 }

// Bomb has methods that panic.
type Bomb struct{}

func (Bomb) MarshalText() ([]byte, error) { panic("marshal bomb") }
func (*Bomb) UnmarshalText([]byte) error  { panic("unmarshal bomb") }

// A Pattern is encoded by its embedded pointer, and decodes itself.
type Pattern struct{ *regexp.Regexp }

func (p *Pattern) UnmarshalText(text []byte) (err error) {
	p.Regexp, err = regexp.Compile(string(text))
	return err
}
