package redis

import (
	"context"
	"fmt"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/redis/rueidis"

	"github.com/larder-cache/larder/spi"
)

const (
	// maxAsking bounds the calls of Options.Credentials that have not returned.
	maxAsking = 8

	// askAgainAfter spares a source of credentials that has failed. Without
	// it, every call to the cache would ask.
	askAgainAfter = 500 * time.Millisecond

	// maxRemembered is how many of the latest passwords are kept out of errors.
	maxRemembered = 8
)

// logins calls Options.Credentials, and keeps its faults from the client.
type logins struct {
	client *client
	asking chan struct{} // has an element for each call in progress

	mu        sync.Mutex
	failure   error
	failedAt  time.Time
	passwords []spi.Secret
}

// ask returns the credentials for one connection.
func (l *logins) ask(caller context.Context) (rueidis.AuthCredentials, error) {
	var none rueidis.AuthCredentials
	if err := l.recentFailure(); err != nil {
		return none, err
	}
	patience := l.client.options.patience()
	ctx, cancel := context.WithTimeout(l.client.life.ctx, patience)
	defer cancel()

	type outcome struct {
		login rueidis.AuthCredentials
		err   error
	}
	done := make(chan outcome, 1)
	for room := l.asking; ; {
		select {
		case room <- struct{}{}:
			room = nil
			// This is not part of the lifetime, since Close must not wait for a function that hangs.
			go func() {
				var o outcome
				defer func() {
					if v := recover(); v != nil {
						o.err = fmt.Errorf("panic: %v", v)
					}
					<-l.asking
					done <- o
				}()
				o.login.Username, o.login.Password, o.err = l.client.options.Credentials(ctx)
			}()
		case o := <-done:
			if o.err != nil {
				return none, l.fail(o.err)
			}
			l.remember(spi.Secret(o.login.Password))
			return o.login, nil
		case <-ctx.Done():
			return none, l.fail(fmt.Errorf("no answer within %v", patience))
		case <-caller.Done():
			return none, caller.Err()
		}
	}
}

func (l *logins) recentFailure() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if time.Since(l.failedAt) < askAgainAfter {
		return l.failure
	}
	return nil
}

// fail returns the error for connections. It logs the first failure of a run.
func (l *logins) fail(cause error) error {
	err := unavailable(l.client.redact(fmt.Errorf("the Credentials function: %w", cause)))
	l.mu.Lock()
	first := l.failure == nil
	l.failure, l.failedAt = err, time.Now()
	l.mu.Unlock()
	if first && l.client.life.ctx.Err() == nil {
		l.client.log.Error("redis: cannot get credentials, so no connection can be made", "error", err)
	}
	return err
}

func (l *logins) remember(password spi.Secret) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.failure = nil
	if !slices.Contains(l.passwords, password) {
		l.passwords = append(l.passwords[max(len(l.passwords)+1-maxRemembered, 0):], password)
	}
}

func (l *logins) remembered() []spi.Secret {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Clone(l.passwords)
}

// A loginConn carries credentials from a dial to its handshake. rueidis asks
// for them by the connection's remote address alone, which does not tell a
// Sentinel from a master.
type loginConn struct {
	net.Conn
	login rueidis.AuthCredentials
}

type loginAddr struct {
	net.Addr
	login *rueidis.AuthCredentials
}

func (c *loginConn) RemoteAddr() net.Addr { return loginAddr{c.Conn.RemoteAddr(), &c.login} }

// loginOf is an AuthCredentialsFn of rueidis, for connections from client.dial.
func loginOf(conn rueidis.AuthCredentialsContext) (rueidis.AuthCredentials, error) {
	return *conn.Address.(loginAddr).login, nil
}
