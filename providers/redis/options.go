package redis

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"os"
	"regexp"
	"slices"
	"strconv"
	"time"

	"github.com/larder-cache/larder/spi"
)

const (
	defaultPort          = "6379"
	defaultAddress       = "127.0.0.1:" + defaultPort
	defaultKeyPrefix     = "larder"
	defaultTimeout       = time.Second
	defaultLeaseTime     = 10 * time.Second
	defaultMaxEntryBytes = 16 << 20

	minTimeout   = 10 * time.Millisecond
	minLeaseTime = 100 * time.Millisecond
	maxDuration  = time.Hour

	// A renewal sends an entry twice in one command, and a server takes 1 GiB.
	maxMaxEntryBytes = 256 << 20
)

// Options configures an instance. A field's zero value means its default.
type Options struct {
	// Addresses holds the host:port of a standalone server, of some nodes of
	// a cluster, or of the Sentinels. The default is 127.0.0.1:6379.
	Addresses []string `yaml:"addresses" file:"positive" doc:"The host:port of a standalone server, of some nodes of a cluster, or of the Sentinels."`

	// Username is an ACL user. Empty means the default user.
	Username string     `yaml:"username" doc:"An ACL user. Without it, the default user."`
	Password spi.Secret `yaml:"password" doc:"The user's password."`

	// Database is the number to select. A cluster has only 0.
	Database int `yaml:"database" doc:"The database to select. A cluster has only 0."`

	Sentinel Sentinel `yaml:"sentinel" doc:"Finds the master through Sentinel."`
	TLS      TLS      `yaml:"tls" doc:"Encrypts every connection."`

	// KeyPrefix starts every key, and is followed by a colon. Instances share
	// a cache only if their prefixes are equal. The default is "larder".
	KeyPrefix string `yaml:"keyPrefix" doc:"Starts every key. Letters, digits and . _ - / : only."`

	// Timeout limits each call to the server. The default is one second.
	//
	// A call that meets a connection being made waits for that attempt, and
	// so can be late by twice the timeout or two seconds, whichever is longer.
	Timeout time.Duration `yaml:"timeout" file:"positive" doc:"The time limit of each call to the server."`

	// LeaseTime is how long a key stays locked by a process that has died.
	// A live process renews its leases. The default is ten seconds.
	LeaseTime time.Duration `yaml:"leaseTime" file:"positive" doc:"How long a key stays locked by a process that has died."`

	// MaxEntryBytes limits the size of an encoded key and value together,
	// since a large entry holds up the writes behind it on the connection.
	// The default is 16 MiB, and the most is 256 MiB.
	MaxEntryBytes int64 `yaml:"maxEntryBytes" file:"bytes,positive" doc:"The size of the largest entry, at most 256MiB."`

	// URL is redis://user:password@host:port/database, or rediss:// for TLS.
	// It stands for Addresses, Username, Password, Database and TLS.Enabled.
	// Only the host is required, and no part may be given both ways.
	URL spi.Secret `yaml:"url" doc:"redis://user:password@host:port/database, or rediss:// for TLS, in place of the separate keys."`

	// Credentials, if set, is asked for the user and password of each new
	// connection, other than those to Sentinels. It takes the place of
	// Username and Password, for tokens that rotate.
	//
	// It must be safe for concurrent use. ctx ends after Timeout or one
	// second, whichever is longer. While it fails, calls that need a new
	// connection fail with [ErrUnavailable].
	Credentials func(ctx context.Context) (username, password string, err error) `yaml:"-"`
}

// Sentinel says how to find the master through Redis Sentinel.
type Sentinel struct {
	// Master is the name that the Sentinels monitor. Setting it makes
	// [Options.Addresses] the addresses of Sentinels.
	Master string `yaml:"master" doc:"The name that the Sentinels monitor. With it, addresses lists Sentinels."`

	// Username and Password are for the Sentinels themselves.
	Username string     `yaml:"username" doc:"The ACL user on the Sentinels."`
	Password spi.Secret `yaml:"password" doc:"The password of the Sentinels."`
}

// TLS says how to encrypt connections, including those to Sentinels.
type TLS struct {
	// Enabled turns TLS on. The other fields need it.
	Enabled bool `yaml:"enabled" doc:"Turns TLS on."`

	// CAFile holds, in PEM format, the authorities to trust in place of the
	// system's.
	CAFile string `yaml:"caFile" doc:"A PEM file of authorities to trust in place of the system's."`

	// CertFile and KeyFile hold a client certificate in PEM format. They are
	// read for each new connection, so they can be rotated.
	CertFile string `yaml:"certFile" doc:"A PEM file with the client's certificate."`
	KeyFile  string `yaml:"keyFile" doc:"A PEM file with the client's private key."`

	// ServerName is the name to verify, if it is not the address's host.
	ServerName string `yaml:"serverName" doc:"The name to verify, if it is not the address's host."`

	// Config, if set, is what the other fields are applied to a copy of.
	Config *tls.Config `yaml:"-"`
}

var (
	validPrefix = regexp.MustCompile(`^[A-Za-z0-9._/-][A-Za-z0-9._/:-]*$`)
	validHost   = regexp.MustCompile(`^[^\s@/]+$`)
)

// Validate reports every option that is wrong. It reads no file, and connects
// to nothing.
func (o *Options) Validate() error {
	var problems []error
	need := func(ok bool, format string, args ...any) {
		if !ok {
			problems = append(problems, fmt.Errorf(format, args...))
		}
	}
	v := o.withDefaults()
	if err := v.applyURL(); err != nil {
		problems = append(problems, err)
		v.TLS.Enabled = true // It is not known, so do not report it as missing.
	}
	need(o.Addresses == nil || len(o.Addresses) > 0, "addresses is empty; name a server, or leave it out for %s", defaultAddress)
	for i, addr := range v.Addresses {
		// The address is not quoted: a URL can hold a password.
		need(validAddress(addr), "addresses[%d] must be host:port; a user, password, database and TLS have settings of their own, and a URL goes in url", i)
	}
	need(v.Credentials == nil || v.Username == "" && v.Password == "", "Credentials takes the place of the username and password; set only one or the other")
	need(v.Database >= 0, "database must not be negative")
	need(v.Sentinel.Master != "" || v.Sentinel == Sentinel{}, "sentinel.username and sentinel.password need sentinel.master")
	need(v.TLS.Enabled || v.TLS == TLS{}, "the other settings under tls need tls.enabled")
	need((v.TLS.CertFile == "") == (v.TLS.KeyFile == ""), "tls.certFile and tls.keyFile need each other")
	need(validPrefix.MatchString(v.KeyPrefix), "keyPrefix %q must be letters, digits and . _ - / : only, and not start with a colon", v.KeyPrefix)
	need(v.Timeout >= minTimeout && v.Timeout <= maxDuration, "timeout must be from %v to 1h, not %v", minTimeout, v.Timeout)
	need(v.LeaseTime >= minLeaseTime && v.LeaseTime <= maxDuration, "leaseTime must be from %v to 1h, not %v", minLeaseTime, v.LeaseTime)
	need(v.MaxEntryBytes > 0 && v.MaxEntryBytes <= maxMaxEntryBytes, "maxEntryBytes must be positive and at most 256MiB, not %d", v.MaxEntryBytes)
	return errors.Join(problems...)
}

func validAddress(addr string) bool {
	host, port, err := net.SplitHostPort(addr)
	n, portErr := strconv.ParseUint(port, 10, 16)
	return err == nil && portErr == nil && n > 0 && validHost.MatchString(host)
}

func (o *Options) withDefaults() *Options {
	v := *o
	v.Addresses = slices.Clone(v.Addresses)
	if len(v.Addresses) == 0 {
		v.Addresses = []string{defaultAddress}
	}
	v.KeyPrefix = cmp.Or(v.KeyPrefix, defaultKeyPrefix)
	v.Timeout = cmp.Or(v.Timeout, defaultTimeout)
	v.LeaseTime = cmp.Or(v.LeaseTime, defaultLeaseTime)
	v.MaxEntryBytes = cmp.Or(v.MaxEntryBytes, defaultMaxEntryBytes)
	return &v
}

// patience is how long a server may be silent before it counts as down. It has
// a floor so that a short timeout does not make a hiccup an outage.
func (o *Options) patience() time.Duration { return max(o.Timeout, time.Second) }

// load returns the configuration for connections, or nil if TLS is off.
func (t TLS) load() (*tls.Config, error) {
	if !t.Enabled {
		return nil, nil
	}
	config := cmp.Or(t.Config, &tls.Config{}).Clone()
	config.ServerName = cmp.Or(t.ServerName, config.ServerName)
	if t.CAFile != "" {
		pem, err := os.ReadFile(t.CAFile)
		if err != nil {
			return nil, fmt.Errorf("tls.caFile: %w", err)
		}
		config.RootCAs = x509.NewCertPool()
		if !config.RootCAs.AppendCertsFromPEM(pem) {
			return nil, fmt.Errorf("tls.caFile: %s holds no PEM certificate", t.CAFile)
		}
	}
	if t.CertFile != "" {
		config.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) {
			pair, err := tls.LoadX509KeyPair(t.CertFile, t.KeyFile)
			if err != nil {
				return nil, fmt.Errorf("tls.certFile and tls.keyFile: %w", err)
			}
			return &pair, nil
		}
		if _, err := config.GetClientCertificate(nil); err != nil {
			return nil, err
		}
	}
	return config, nil
}
