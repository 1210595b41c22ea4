package config_test

import (
	"fmt"
	"log"
	"strings"
	"time"

	"github.com/spf13/viper"

	"github.com/larder-cache/larder/config"
)

func ExampleRead() {
	c, err := config.Read(strings.NewReader(`
templates:
  short: {expiry: {afterWrite: 30 seconds}}
caches:
  users:
    template: short
    max-entries: 50_000
`), "caches.yaml")
	if err != nil {
		log.Fatal(err)
	}
	users := c.Caches["users"]
	fmt.Println(users.Provider, users.MaxEntries, users.Expiry.AfterWrite)
	// Output: native 50000 30s
}

func ExampleError() {
	_, err := config.Read(strings.NewReader(`caches:
  users:
    maxEntires: 500
    expiry: {afterWrite: 60}
`), "caches.yaml")
	fmt.Println(err)
	// Output:
	// caches.yaml:3:5: caches.users: unknown key "maxEntires"; did you mean "maxEntries"?
	// caches.yaml:4:26: caches.users.expiry.afterWrite: "60" has no unit; add one, as in 60s, 10m or 1h
}

func ExampleFromViper() {
	v := viper.New()
	v.Set("port", 8080)
	v.Set("larder.caches.users.maxBytes", "1MiB")

	c, err := config.FromViper(v, "larder")
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(c.Caches["users"].MaxBytes)
	// Output: 1048576
}

func ExampleParseSpec() {
	c, err := config.ParseSpec("maximumSize=500,expireAfterAccess=600s")
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(c.MaxEntries, c.Expiry.AfterAccess)
	// Output: 500 10m0s
}

func ExampleMarshal() {
	text, err := config.Marshal(config.Config{Caches: map[string]config.Cache{
		"pages": {MaxBytes: 256 << 20, Expiry: config.Expiry{AfterWrite: 90 * time.Minute}},
	}})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Print(string(text))
	// Output:
	// caches:
	//   pages:
	//     maxBytes: 256MiB
	//     expiry:
	//       afterWrite: 1h30m
}
