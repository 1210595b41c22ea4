package config

import (
	"errors"
	"io"
	"io/fs"

	"github.com/spf13/viper"
)

// Load reads a file.
func Load(string, ...Option) (Config, error) { return Config{}, errors.ErrUnsupported }

// LoadFS reads a file of a file system.
func LoadFS(fs.FS, string, ...Option) (Config, error) { return Config{}, errors.ErrUnsupported }

// Read reads a file's content.
func Read(io.Reader, string, ...Option) (Config, error) { return Config{}, errors.ErrUnsupported }

// FromViper reads a section of a Viper.
func FromViper(*viper.Viper, string, ...Option) (Config, error) {
	return Config{}, errors.ErrUnsupported
}

// ParseSpec reads a spec string.
func ParseSpec(string) (Cache, error) { return Cache{}, errors.ErrUnsupported }

// Marshal writes YAML.
func Marshal(Config) ([]byte, error) { return nil, errors.ErrUnsupported }

// Schema returns a JSON Schema.
func Schema(...Option) ([]byte, error) { return nil, errors.ErrUnsupported }

// A Setting is a key and its value.
type Setting struct{ Key, Value string }

// Settings lists the settings.
func (Cache) Settings() []Setting { return nil }
