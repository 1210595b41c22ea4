package disk

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"strings"

	"github.com/larder-cache/larder/internal/record"
	"github.com/larder-cache/larder/spi"
)

func init() { spi.RegisterDefault("disk", Provider{}) }

// Options configures an instance.
type Options struct {
	// Directory holds a subdirectory for each cache, and is made if it is missing.
	// A relative path starts from the working directory.
	Directory string `yaml:"directory" doc:"Holds the files, in a subdirectory for each cache. It is made if it is missing."`
}

// Validate reports what is wrong with the options, without looking at the disk.
func (o Options) Validate() error {
	switch {
	case o.Directory == "":
		return errors.New("directory is required")
	case strings.ContainsRune(o.Directory, 0):
		return errors.New("directory must not hold a NUL character")
	}
	return nil
}

// Provider is the provider type that is registered as "disk". A manager configures
// an instance from it for each entry of a file's providers section. In code, use [New].
type Provider struct{}

var _ spi.Configurable = Provider{}

// Traits declares a byte store whose entries outlive the process.
func (Provider) Traits() spi.Traits { return spi.Traits{Kind: spi.KindBytes, Persistent: true} }

// Options returns an empty [*Options], since the directory has no default.
func (Provider) Options() any { return new(Options) }

// Configure is [New] for an [*Options].
func (Provider) Configure(options any) (spi.Provider, error) {
	o, ok := options.(*Options)
	if !ok || o == nil {
		return nil, fmt.Errorf("disk: the options must be a non-nil *disk.Options, not this %T", options)
	}
	return New(*o)
}

// Open fails, since it has no directory.
func (Provider) Open(context.Context, spi.Config) (spi.Store, error) {
	return nil, errors.New("disk: directory is required: make the provider with disk.New")
}

// New returns a provider that keeps its stores under a directory, for manager.WithProvider.
// It touches no file, and needs no closing.
func New(options Options) (spi.Provider, error) {
	if err := options.Validate(); err != nil {
		return nil, fmt.Errorf("disk: %w", err)
	}
	directory, err := filepath.Abs(options.Directory)
	if err != nil {
		return nil, fmt.Errorf("disk: %w", err)
	}
	return instance{directory, settings{boot: bootID(), minCapacity: minCapacity, hashMask: 1<<hashBits - 1}}, nil
}

type instance struct {
	directory string
	settings
}

// settings are the same for every store of an instance.
type settings struct {
	boot string // tells this run of the operating system from others; empty if that is not known

	// Tests lower these, to fill many segments with little data and to make keys collide.
	minCapacity int64
	hashMask    hash
}

func (instance) Traits() spi.Traits { return Provider{}.Traits() }

func (in instance) Open(ctx context.Context, cfg spi.Config) (spi.Store, error) {
	if cfg.Limit < 0 {
		return nil, fmt.Errorf("disk: the limit is negative (%d)", cfg.Limit)
	}
	h, err := enterHome(filepath.Join(in.directory, record.FileName(cfg.Name)+".disk"))
	if err != nil {
		return nil, failure(err)
	}
	s := newStore(in.settings, h, cfg)
	if err := h.open(ctx, s); err != nil {
		h.leave()
		return nil, failure(err)
	}
	return s, nil
}

// failure names the provider in an error, which can be nil.
func failure(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("disk: %w", err)
}
