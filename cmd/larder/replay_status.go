package main

import (
	"fmt"
	"io"
	"io/fs"
	"strings"
)

// A statusLine is one line of a terminal that is written over. Anywhere else it
// writes nothing. It uses no escape codes.
type statusLine struct {
	terminal io.Writer
	text     string
}

func newStatusLine(w io.Writer) *statusLine {
	if file, ok := w.(interface{ Stat() (fs.FileInfo, error) }); ok {
		if info, err := file.Stat(); err == nil && info.Mode()&fs.ModeCharDevice != 0 {
			return &statusLine{terminal: w}
		}
	}
	return &statusLine{terminal: io.Discard}
}

func (s *statusLine) show(text string) {
	if text != s.text {
		fmt.Fprintf(s.terminal, "\r%-*s", len(s.text), text)
		s.text = text
	}
}

func (s *statusLine) progress(share float64) {
	const width = 25
	percent := int(100 * share)
	s.show(fmt.Sprintf("Replaying [%-*s] %3d%%", width, strings.Repeat("=", percent*width/100), percent))
}

func (s *statusLine) clear() {
	if s.text != "" {
		s.show("")
		fmt.Fprint(s.terminal, "\r")
	}
}
