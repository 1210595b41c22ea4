package redis

import (
	"cmp"
	"errors"
	"net"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/larder-cache/larder/spi"
)

// applyURL sets the options that URL stands for. Its errors quote no part of
// the URL: if that is malformed, any part can be the password.
func (o *Options) applyURL() error {
	if o.URL == "" {
		return nil
	}
	u, err := url.Parse(string(o.URL))
	if err != nil || u.Scheme != "redis" && u.Scheme != "rediss" || strings.ContainsAny(string(o.URL), "?#") {
		return errURLForm
	}
	addr := net.JoinHostPort(u.Hostname(), cmp.Or(u.Port(), defaultPort))
	path := strings.TrimPrefix(u.Path, "/")
	database, err := strconv.ParseUint(cmp.Or(path, "0"), 10, 31)
	bareIPv6 := strings.Contains(u.Hostname(), ":") && !strings.HasPrefix(u.Host, "[")
	if err != nil || bareIPv6 || !validAddress(addr) {
		return errURLForm
	}

	username := u.User.Username()
	password, hasColon := u.User.Password()
	switch {
	case !slices.Equal(o.Addresses, []string{defaultAddress}): // A file that leaves it out has the default.
		return errors.New("url and addresses both name a server; keep one")
	case username != "" && o.Username != "":
		return errors.New("url and username both name a user; keep one")
	case password != "" && o.Password != "":
		return errors.New("url and password both hold a password; keep one")
	case path != "" && o.Database != 0:
		return errors.New("url and database both name a database; keep one")
	case u.Scheme == "redis" && o.TLS.Enabled:
		return errors.New("url must start with rediss:// if tls.enabled is set")
	case username != "" && !hasColon && o.Password == "": // Clients differ on which of the two it is.
		return errors.New("url must have a colon before its @: user:password@, :password@ or user:@")
	}
	o.Addresses = []string{addr}
	o.Username = cmp.Or(username, o.Username)
	o.Password = cmp.Or(spi.Secret(password), o.Password)
	o.Database = cmp.Or(int(database), o.Database)
	o.TLS.Enabled = u.Scheme == "rediss"
	return nil
}

var errURLForm = errors.New("url must be redis[s]://[user:password@]host[:port][/database], with no query; percent-encode any % / ? # or space in the password")
