package redis

import (
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/redis/rueidis"
)

// ErrUnavailable is matched by the error of a call that was not sent, because
// its server could not be reached. After any other error, a write may or may
// not have taken effect.
var ErrUnavailable = errors.New("server is unavailable")

var (
	errClosed = errors.New("the instance is closed")
	errNoRoom = fmt.Errorf("not sent, since %d other calls were in flight until its timeout: %w", maxInFlight, os.ErrDeadlineExceeded)
)

// unsent reports whether a call that failed with err cannot have reached the server.
func unsent(err error) bool { return errors.Is(err, ErrUnavailable) || errors.Is(err, errNoRoom) }

// An unavailableError keeps only the text of its cause. That cause can be the
// end of a context, which a caller would take for the end of its own.
type unavailableError string

func unavailable(cause error) error {
	if errors.Is(cause, ErrUnavailable) {
		return cause
	}
	return unavailableError(ErrUnavailable.Error() + ": " + cause.Error())
}

func (e unavailableError) Error() string { return string(e) }
func (e unavailableError) Unwrap() error { return ErrUnavailable }

// replied reports whether err is an error reply of the server with that code.
func replied(err error, code string) bool {
	reply, ok := rueidis.IsRedisErr(err)
	return ok && strings.HasPrefix(reply.Error(), code)
}

// redact returns err, or an error in its place that shows no password. A
// server that does not know a command repeats its arguments, perhaps cut short.
func (c *client) redact(err error) error {
	text, _, _ := strings.Cut(err.Error(), ", with args beginning with")
	for _, secret := range append(c.logins.remembered(), c.options.Password, c.options.Sentinel.Password) {
		if secret != "" {
			text = strings.ReplaceAll(text, string(secret), secret.String())
		}
	}
	switch {
	case text == err.Error():
		return err
	case errors.Is(err, ErrUnavailable):
		return unavailableError(text)
	}
	return errors.New(text)
}
