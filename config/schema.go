package config

import (
	"encoding/json"
	"fmt"
	"maps"
	"reflect"
	"slices"
)

// A schema is a JSON Schema, or a part of one.
type schema = map[string]any

// Schema returns a JSON Schema (draft 7) of the file, for editors. It describes
// the options of each known provider type.
//
// It knows each key by its camelCase spelling alone, and does not check the
// rules between keys. Loading has the last word on both.
func Schema(opts ...Option) ([]byte, error) {
	r := &report{}
	known := catalog{types: newOptions(r, opts).providers}

	definitions := schema{"cache": cacheSchema(known)}
	byName, byType := schema{}, []any{}
	for _, name := range known.typeNames() {
		s := sectionSchema(&shape{}, reflect.Value{})
		if options := known.defaults(scope{report: r}, name); options.IsValid() {
			s = sectionSchema(shapeOf(options.Type()), options.Elem())
		}
		s["properties"].(schema)[typeKey] = schema{"type": "string"}
		is := schema{"type": "object", "required": []string{typeKey}, "properties": schema{typeKey: schema{"const": name}}}
		byType = append(byType, schema{"if": is, "then": s})
		byName[name] = schema{"if": schema{"type": "object", "required": []string{typeKey}}, "then": ref("provider"), "else": s}
	}
	definitions["provider"] = schema{
		"type": []string{"object", "null"}, "allOf": byType,
		"properties": schema{typeKey: schema{"type": "string", "examples": known.typeNames(), "description": "The provider type. The default is the instance's name."}},
	}

	section := func(doc string, entry schema) schema {
		return schema{"type": []string{"object", "null"}, "description": doc, "additionalProperties": entry}
	}
	providers := section("Configured provider instances, by name.", ref("provider"))
	providers["properties"] = byName
	root := sectionSchema(configShape, reflect.Value{})
	maps.Copy(root["properties"].(schema), schema{
		"$schema":    schema{"type": "string"},
		providersKey: providers,
		defaultsKey:  schema{"description": "Settings that every cache starts from.", "allOf": []any{ref("cache")}},
		templatesKey: section("Sets of settings that caches and other templates can name.", ref("cache")),
		cachesKey:    section("The caches, by name.", ref("cache")),
	})
	maps.Copy(root, schema{
		"$schema": "http://json-schema.org/draft-07/schema#", "title": "Larder configuration", "type": "object",
		"patternProperties": schema{"^x-": schema{"description": "Ignored: a place for anchors."}},
		"definitions":       definitions,
	})
	if err := r.err(); err != nil {
		return nil, err
	}
	out, err := json.MarshalIndent(root, "", "  ")
	if err != nil {
		return nil, fmt.Errorf("config: %w", err)
	}
	return append(out, '\n'), nil
}

func ref(name string) schema { return schema{"$ref": "#/definitions/" + name} }

func cacheSchema(known catalog) schema {
	s := sectionSchema(cacheShape, reflect.Value{})
	properties := s["properties"].(schema)
	properties[templateKey] = schema{"type": "string", "description": "The template that this starts from."}
	properties[specKey] = schema{"type": "string", "description": "A spec string of Guava or Caffeine, such as maximumSize=10000,expireAfterWrite=10m."}
	properties["provider"].(schema)["examples"] = known.typeNames()
	return s
}

// sectionSchema describes a struct. defaults is a value of it, or invalid.
func sectionSchema(sh *shape, defaults reflect.Value) schema {
	properties := schema{}
	for _, f := range sh.fields {
		var value reflect.Value
		if defaults.IsValid() {
			value = reflect.Indirect(defaults.FieldByIndex(f.index))
		}
		s := valueSchema(f, value)
		if f.doc != "" {
			s["description"] = f.doc
		}
		if value.IsValid() && !value.IsZero() && f.kind < kindList && !f.secret {
			s["default"] = defaultOf(f, value)
		}
		properties[f.key] = s
	}
	return schema{"type": []string{"object", "null"}, "properties": properties, "additionalProperties": false}
}

func defaultOf(f *field, v reflect.Value) any {
	text, _ := f.format(v)
	if slices.Contains([]kind{kindBool, kindInt, kindFloat}, f.kind) && json.Valid([]byte(text)) {
		return json.RawMessage(text)
	}
	return text
}

func valueSchema(f *field, defaults reflect.Value) schema {
	matching := func(pattern string) schema { return schema{"type": "string", "pattern": pattern} }
	var forms []any
	switch f.kind {
	case kindSection:
		return sectionSchema(f.shape, defaults)
	case kindMap:
		return schema{"type": "object", "additionalProperties": valueSchema(f.item(), reflect.Value{})}
	case kindList:
		item := valueSchema(f.item(), reflect.Value{})
		list := schema{"type": "array", "items": item, "maxItems": f.mostItems()}
		if f.elem.kind >= kindList {
			return list
		}
		return schema{"anyOf": []any{list, item}}
	case kindBool:
		forms = []any{schema{"type": "boolean"}, schema{"enum": []string{"true", "false", "yes", "no", "on", "off"}}}
	case kindFloat:
		forms = []any{schema{"type": "number"}, matching(`^[-+]?[0-9._]+$`)}
	case kindDuration:
		forms = []any{matching(`^([0-9._]+ *[A-Za-zµ]+[ ,]*(and )?)+$`), matching(`^[Pp][Tt]?[0-9]`)}
		if !f.positive {
			forms = append(forms, schema{"enum": []any{0, "0"}})
		}
	case kindInt:
		number := schema{"type": "integer"}
		if f.positive {
			number["minimum"] = 1
		} else if f.off {
			number["minimum"] = 0
		}
		forms = []any{number, matching(`^[0-9][0-9_]*$`)}
		if f.bytes {
			forms = append(forms, matching(`^[0-9._]+ *([KkMmGgTt]([Ii][Bb]?|[Bb])|[Bb]|[A-Za-z]*[Bb]ytes?)$`))
		}
	default:
		if f.choices == nil {
			return schema{"type": []string{"string", "number"}}
		}
		forms = []any{schema{"enum": f.choices}}
	}
	if f.unbounded {
		forms = append(forms, schema{"const": unboundedWord})
	}
	if f.auto {
		forms = append(forms, schema{"const": autoWord})
	}
	if f.never {
		forms = append(forms, schema{"const": neverWord})
	}
	if f.optional {
		forms = append(forms, schema{"const": "off"})
	}
	return schema{"anyOf": append(forms, matching(`\$\{`))}
}
