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

// A login is the outcome of asking.
type login struct {
	rueidis.AuthCredentials
	err error
}

// ask returns the credentials for one connection.
func (l *logins) ask(caller context.Context) (rueidis.AuthCredentials, error) {
	if err := l.recentFailure(); err != nil {
		return rueidis.AuthCredentials{}, err
	}
	// The attempt outlasts an impatient caller, or it would never be seen to fail.
	done := make(chan login, 1)
	started := l.client.life.spawn(func() {
		got := l.call()
		if got.err != nil {
			got.err = l.fail(got.err)
		} else {
			l.remember(spi.Secret(got.Password))
		}
		done <- got
	})
	if !started {
		return rueidis.AuthCredentials{}, errClosed
	}
	select {
	case got := <-done:
		return got.AuthCredentials, got.err
	case <-caller.Done():
		return rueidis.AuthCredentials{}, caller.Err()
	}
}

// call runs the user's function, and returns in time even if that does not.
func (l *logins) call() login {
	patience := l.client.options.patience()
	ctx, cancel := context.WithTimeout(l.client.life.ctx, patience)
	defer cancel()
	select {
	case l.asking <- struct{}{}:
	case <-ctx.Done():
		return login{err: fmt.Errorf("%d earlier calls have not returned", maxAsking)}
	}
	done := make(chan login, 1)
	go func() { // This is not part of the lifetime, since Close must not wait for it.
		var got login
		defer func() {
			if v := recover(); v != nil {
				got.err = fmt.Errorf("panic: %v", v)
			}
			<-l.asking
			done <- got
		}()
		got.Username, got.Password, got.err = l.client.options.Credentials(ctx)
	}()
	select {
	case got := <-done:
		return got
	case <-ctx.Done():
		return login{err: fmt.Errorf("no answer within %v", patience)}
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
