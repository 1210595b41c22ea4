package codec_test

import (
	"fmt"
	"log"

	"github.com/larder-cache/larder/codec"
)

func ExampleCBOR() {
	type User struct {
		Name  string
		Roles []string `json:"roles,omitempty"`
	}
	users, err := codec.CBOR[User]()
	if err != nil {
		log.Fatal(err)
	}
	data, err := users.Append(nil, User{Name: "Ada", Roles: []string{}})
	if err != nil {
		log.Fatal(err)
	}
	user, err := users.Decode(data)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("%s %#v\n", user.Name, user.Roles)
	// Output: Ada []string{}
}

func ExampleJSON() {
	type Session struct {
		User    string
		OnClose func()
	}
	_, err := codec.JSON[Session]()
	fmt.Println(err)
	// Output: JSON would damage values of type codec_test.Session: field OnClose is a function; keep it out of the cached value, or give the cache a codec of your own
}
