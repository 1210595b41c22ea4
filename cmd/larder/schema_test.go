package main

import (
	"maps"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/santhosh-tekuri/jsonschema/v6"
	"go.yaml.in/yaml/v3"
)

const configurationPage = "../../docs/configuration.md"

func compileSchema(t *testing.T) *jsonschema.Schema {
	t.Helper()
	document, err := jsonschema.UnmarshalJSON(strings.NewReader(runWithInput(t, "", "schema").Stdout))
	if err != nil {
		t.Fatal(err)
	}
	compiler := jsonschema.NewCompiler()
	if err := compiler.AddResource("larder.schema.json", document); err != nil {
		t.Fatal(err)
	}
	return compiler.MustCompile("larder.schema.json")
}

func decodeYAML(t *testing.T, text string) (value map[string]any) {
	t.Helper()
	if err := yaml.Unmarshal([]byte(text), &value); err != nil {
		t.Fatal(err)
	}
	return value
}

func yamlBlocks(t *testing.T, path string) (blocks []string) {
	t.Helper()
	for _, m := range regexp.MustCompile("(?s)```yaml\n(.*?)```").FindAllStringSubmatch(readText(t, path), -1) {
		blocks = append(blocks, m[1])
	}
	if len(blocks) == 0 {
		t.Fatalf("%s has no YAML", path)
	}
	return blocks
}

func TestSchemaAcceptsTheExamples(t *testing.T) {
	schema := compileSchema(t)
	paths, err := filepath.Glob("../../examples/*/*.yaml")
	if err != nil || len(paths) == 0 {
		t.Fatal("no examples: ", err)
	}
	texts := yamlBlocks(t, configurationPage)
	for _, path := range append(paths, goldenDir+"/every-key.yaml", goldenDir+"/small.json") {
		if text := readText(t, path); strings.Contains(text, "caches") {
			texts = append(texts, text)
		}
	}
	for _, text := range texts {
		if err := schema.Validate(decodeYAML(t, text)); err != nil {
			t.Errorf("%s\n%v", text, err)
		}
	}
}

func TestSchemaRefusesWhatLoadingDoes(t *testing.T) {
	schema := compileSchema(t)
	for _, text := range []string{
		"cache: {}",
		"caches: {a: {maxEntires: 1}}",
		"caches: {a: {maxEntries: -1}}",
		"caches: {a: {maxEntries: 1.5}}",
		"caches: {a: {maxBytes: 256M}}",
		"caches: {a: {tiers: [{keepFor: 0}, {}]}}",
		"defaults: {expiry: {afterWrite: 60}}",
		"templates: {a: {writer: {mode: later}}}",
		"providers: {a: {type: redis, adresses: []}}",
		"providers: {redis: {timeout: 5}}",
		"providers: {a: {type: native, shards: 4}}",
	} {
		if schema.Validate(decodeYAML(t, text)) == nil || runWithInput(t, text, "check", "-").Status != 1 {
			t.Errorf("the schema or the loader accepts %s", text)
		}
	}
}

func TestDocumentedFilesLoad(t *testing.T) {
	for _, text := range yamlBlocks(t, configurationPage) {
		if got := runWithInput(t, text, "check", "-"); got.Status != 0 || got.Stderr != "" {
			t.Errorf("%s\n%s", text, got.Stderr)
		}
	}
}

// schemaKeys lists the keys below s that are not sections.
func schemaKeys(s *jsonschema.Schema, prefix string) (keys []string) {
	for _, name := range slices.Sorted(maps.Keys(s.Properties)) {
		property := s.Properties[name]
		if item, ok := property.Items.(*jsonschema.Schema); ok {
			keys = append(keys, schemaKeys(item, prefix+name+"[].")...)
		}
		if len(property.Properties) > 0 && name != "providers" {
			keys = append(keys, schemaKeys(property, prefix+name+".")...)
		} else if name != "$schema" {
			keys = append(keys, prefix+name)
		}
	}
	return keys
}

func TestReferenceNamesEveryKey(t *testing.T) {
	schema := compileSchema(t)
	cache := schema.Properties["caches"].AdditionalProperties.(*jsonschema.Schema).Ref
	want := slices.Concat(schemaKeys(schema, ""), schemaKeys(cache, ""))

	_, reference, _ := strings.Cut(readText(t, configurationPage), "\n## Keys\n")
	reference, _, _ = strings.Cut(reference, "\n## ")
	var got []string
	for _, row := range regexp.MustCompile("(?m)^\\| (`[^|]*) \\|").FindAllStringSubmatch(reference, -1) {
		got = append(got, strings.Split(strings.ReplaceAll(row[1], "`", ""), ", ")...)
	}
	slices.Sort(want)
	if slices.Sort(got); !slices.Equal(got, want) {
		t.Errorf("the reference has\n%q\nand the schema has\n%q", got, want)
	}
}
