package config

import (
	"errors"
	"reflect"
	"strings"
	"sync"

	"github.com/go-playground/validator/v10"

	"github.com/larder-cache/larder/internal/spelling"
)

var tagValidator = sync.OnceValue(func() *validator.Validate {
	v := validator.New(validator.WithRequiredStructEnabled())
	v.RegisterTagNameFunc(keyOf)
	return v
})

// checkTags reports the fields of a struct that break their validate tags, and
// whether none does. It never prints a value, which could be a secret.
func (s scope) checkTags(pointer any) bool {
	err := tagValidator().Struct(pointer)
	var failures validator.ValidationErrors
	if !errors.As(err, &failures) {
		if err != nil {
			s.fail("", "%v", err)
		}
		return err == nil
	}
	root := reflect.TypeOf(pointer).Elem().Name()
	for _, f := range failures {
		key := strings.TrimPrefix(f.Namespace(), root+".")
		s.fail(strings.ReplaceAll(key, inlineKey+".", ""), "%s", explain(f))
	}
	return false
}

// explain says what a validate tag asks for.
func explain(f validator.FieldError) string {
	bound, verb := f.Param(), "be "
	if k := f.Kind(); k == reflect.Slice || k == reflect.Map || k == reflect.String {
		bound, verb = "a length of "+bound, "have "
	}
	switch tag := f.Tag(); {
	case tag == "min" && f.Param() == "-2":
		return "must not be negative, other than config.Off and config.Unbounded"
	case tag == "min" && f.Param() == "-3":
		return "must not be negative, other than config.Off, config.Unbounded and config.Auto"
	case tag == "min=0|eq=-2":
		return "must not be negative, other than config.Unbounded"
	case (tag == "min" || tag == "gte") && f.Param() == "0":
		return "must not be negative"
	case (tag == "min" || tag == "gte") && f.Param() == "1" && verb == "have ":
		return "must not be empty"
	case tag == "min" || tag == "gte":
		return "must " + verb + bound + " or more"
	case tag == "max" || tag == "lte":
		return "must " + verb + bound + " or less"
	case tag == "gt":
		return "must " + verb + "more than " + bound
	case tag == "lt":
		return "must " + verb + "less than " + bound
	case tag == "required":
		return "is required, and must not be empty"
	case tag == "required_with":
		return "is required with " + siblings(f.Param())
	case tag == "required_without":
		return "is required without " + siblings(f.Param())
	case tag == "excluded_with":
		return "cannot be combined with " + siblings(f.Param())
	case tag == "oneof":
		return "must be " + spelling.List(strings.Fields(f.Param()), "or")
	case tag == "unique":
		return "must not hold the same item twice"
	case tag == "hostname_port":
		return "must be a host and a port, such as localhost:6379"
	case tag == "file":
		return "must be the path of a file that exists"
	case f.Param() != "" && !strings.Contains(tag, "="):
		return "breaks the rule " + tag + "=" + f.Param()
	}
	return "breaks the rule " + f.Tag()
}

// siblings turns the Go field names in a tag's parameter into keys.
func siblings(param string) string {
	names := strings.Fields(param)
	for i, name := range names {
		names[i] = keyOf(reflect.StructField{Name: name, Type: reflect.TypeFor[string]()})
	}
	return spelling.List(names, "or")
}
