package redis

import (
	"context"
	"crypto/sha1"
	_ "embed" // for entry.lua
	"fmt"
	"strconv"
	"time"

	"github.com/redis/rueidis"

	"github.com/larder-cache/larder/spi"
)

//go:embed entry.lua
var scriptSource string

// scriptSHA is the name under which a server caches the script.
var scriptSHA = fmt.Sprintf("%x", sha1.Sum([]byte(scriptSource)))

// tryAgain is how entry.lua refuses to lease a key whose slot is being moved.
const tryAgain = "TRYAGAIN"

// grace keeps an entry on the server a little longer than managers have a use
// for it. Their clock decides when it expires; the server only tidies up.
const grace = 5 * time.Second

// serverTTL returns the milliseconds for which the server keeps item, or zero
// for ever.
func serverTTL(item spi.Item) int64 {
	if item.TTL == 0 {
		return 0
	}
	return max(item.TTL.Milliseconds(), 0) + grace.Milliseconds()
}

// A request is one operation of entry.lua.
type request struct {
	keys []string
	args []string // the operation's name comes first
}

func newRequest(key string, args ...string) request {
	return request{keys: []string{key}, args: args}
}

// storing adds the arguments that describe item.
func (r request) storing(item spi.Item) request {
	var ttl string
	if item.Value != nil {
		ttl = strconv.FormatInt(serverTTL(item), 10)
	}
	r.args = append(r.args, rueidis.BinaryString(item.Value), ttl)
	return r
}

// command builds the request. It sends the source to a server that lacks it.
func (r request) command(redis rueidis.Client, withSource bool) rueidis.Completed {
	n := int64(len(r.keys))
	if withSource {
		return redis.B().Eval().Script(scriptSource).Numkeys(n).Key(r.keys...).Arg(r.args...).Build()
	}
	return redis.B().Evalsha().Sha1(scriptSHA).Numkeys(n).Key(r.keys...).Arg(r.args...).Build()
}

// An answer is the outcome of a request.
type answer struct {
	done      bool // false if a lease or a comparison refused it
	undecided bool // a commit's lease is revoked, and may yet be restored
	value     []byte
	size      int // of the whole value, if value is only its header
}

func parseAnswer(result rueidis.RedisResult) (answer, error) {
	fields, err := result.ToArray()
	if err != nil {
		return answer{}, err
	}
	if len(fields) < 2 {
		return answer{}, fmt.Errorf("the script gave %d results instead of 2 or 3", len(fields))
	}
	value, err := valueOf(rueidis.NewResult(fields[1], nil))
	a := answer{done: number(fields[0]) == 1, undecided: number(fields[0]) == 2, value: value}
	if len(fields) > 2 {
		a.size = int(number(fields[2]))
	}
	return a, err
}

// valueOf returns the value in a reply, or nil if there is none.
func valueOf(result rueidis.RedisResult) ([]byte, error) {
	value, err := result.AsBytes()
	switch {
	case rueidis.IsRedisNil(err):
		return nil, nil
	case err != nil:
		return nil, err
	case len(value) == 0:
		return []byte{}, nil
	}
	return value, nil
}

func eval(ctx context.Context, redis rueidis.Client, r request) (answer, error) {
	result := redis.Do(ctx, r.command(redis, false))
	if replied(result.Error(), "NOSCRIPT") {
		result = redis.Do(ctx, r.command(redis, true))
	}
	return parseAnswer(result)
}

// evalAll sends requests in one pipeline. A request that fails does not stop
// the others; the error is the first one's.
func evalAll(ctx context.Context, redis rueidis.Client, requests []request) (answers []answer, first error) {
	commands := make(rueidis.Commands, len(requests))
	for i, r := range requests {
		commands[i] = r.command(redis, false)
	}
	results := redis.DoMulti(ctx, commands...)

	var unknown []int
	var again rueidis.Commands
	for i, result := range results {
		if replied(result.Error(), "NOSCRIPT") {
			unknown, again = append(unknown, i), append(again, requests[i].command(redis, true))
		}
	}
	for i, result := range redis.DoMulti(ctx, again...) {
		results[unknown[i]] = result
	}

	answers = make([]answer, len(results))
	for i, result := range results {
		var err error
		if answers[i], err = parseAnswer(result); first == nil {
			first = err
		}
	}
	return answers, first
}

// eval is one call that makes one request. If the key has to move to another
// node first, it waits for that.
func (c *client) eval(ctx context.Context, r request) (a answer, err error) {
	err = c.do(ctx, func(ctx context.Context, redis rueidis.Client) (err error) {
		for pause := new(backoff); ; {
			a, err = eval(ctx, redis, r)
			if !replied(err, tryAgain) || !pause.wait(ctx) {
				return err
			}
		}
	})
	return a, err
}
