package redis

import (
	"errors"
	"strings"

	"github.com/redis/rueidis"
)

// ErrUnavailable is matched by the error of a call that was not sent, because
// its server could not be reached. After any other error, a write may or may
// not have taken effect.
var ErrUnavailable = errors.New("server is unavailable")

var errClosed = errors.New("the instance is closed")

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
