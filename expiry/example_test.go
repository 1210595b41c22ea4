package expiry_test

import (
	"fmt"
	"time"

	"github.com/larder-cache/larder/expiry"
)

func ExamplePolicy() {
	type Token struct{ ValidFor time.Duration }

	// Drop each token a minute before its issuer would refuse it.
	policy := &expiry.Policy[string, Token]{
		Create: func(_ string, t Token) time.Duration { return t.ValidFor - time.Minute },
		Update: func(_ string, t Token, _ time.Duration) time.Duration { return t.ValidFor - time.Minute },
	}
	fmt.Println(policy.Create("billing", Token{ValidFor: time.Hour}))
	// Output: 59m0s
}

func ExampleManualClock() {
	clock := expiry.NewManualClock()
	rang := make(chan time.Time)
	clock.AfterFunc(time.Hour, func() { rang <- clock.Now() })

	clock.Advance(90 * time.Minute)
	fmt.Println(<-rang)
	// Output: 2020-01-01 01:30:00 +0000 UTC
}
