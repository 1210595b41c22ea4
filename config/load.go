package config

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"

	"github.com/larder-cache/larder/internal/document"
)

// Load reads the file at path, as [Read] does.
func Load(path string, opts ...Option) (Config, error) {
	f, err := os.Open(path)
	if err != nil {
		return Config{}, fmt.Errorf("config: %w", err)
	}
	defer func() { _ = f.Close() }() // it was only read
	return Read(f, path, opts...)
}

// LoadFS reads a file of fsys, such as an [embed.FS], as [Read] does.
func LoadFS(fsys fs.FS, path string, opts ...Option) (Config, error) {
	if fsys == nil {
		return Config{}, errors.New("config: the file system is nil")
	}
	f, err := fsys.Open(path)
	if err != nil {
		return Config{}, fmt.Errorf("config: %w", err)
	}
	defer func() { _ = f.Close() }() // it was only read
	return Read(f, path, opts...)
}

// Read reads a configuration, applies its defaults, its templates and the
// environment, and returns it resolved (see [Config.Resolve]). It connects to
// nothing.
//
// The name is used in messages, and its extension picks the format: .json,
// .toml, or else YAML. Mistakes in the content come all at once, in an [*Error].
func Read(r io.Reader, name string, opts ...Option) (Config, error) {
	if r == nil {
		return Config{}, errors.New("config: the reader is nil")
	}
	root, err := document.Read(r, name)
	if syntax := (*document.Error)(nil); errors.As(err, &syntax) {
		return Config{}, &Error{[]Problem{{File: name, Line: syntax.Line, Column: syntax.Column, Message: syntax.Message}}}
	} else if err != nil {
		return Config{}, fmt.Errorf("config: %w", err)
	}
	return load(root, name, opts)
}
