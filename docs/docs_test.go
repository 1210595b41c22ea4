package docs_test

import (
	"io/fs"
	"net/url"
	"os"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/larder-cache/larder/config"
	_ "github.com/larder-cache/larder/providers/all"
	"github.com/larder-cache/larder/providers/native"
	"github.com/larder-cache/larder/spi"
)

var repository = os.DirFS("..")

func TestGoBlocksAreExcerpts(t *testing.T) {
	var sources []string
	err := fs.WalkDir(repository, ".", func(name string, d fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case d.IsDir() && name != "." && ignoredByGo(d.Name()):
			return fs.SkipDir
		case !d.IsDir() && path.Ext(name) == ".go" && !ignoredByGo(d.Name()):
			sources = append(sources, flatten(read(t, name)))
		}
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}

	for _, b := range blocksOf(t, "go") {
		excerpt := flatten(b.text)
		if !slices.ContainsFunc(sources, func(source string) bool { return strings.Contains(source, excerpt) }) {
			t.Errorf("%s:%d: no Go file has these lines:\n%s", b.page, b.line, b.text)
		}
	}
}

func ignoredByGo(name string) bool { return name == "testdata" || name[0] == '.' || name[0] == '_' }

// flatten drops indentation, and puts a line break on both sides of every line,
// so that only whole lines match.
func flatten(text string) string {
	var flat strings.Builder
	flat.WriteByte('\n')
	for line := range strings.Lines(strings.TrimSpace(text)) {
		flat.WriteString(strings.TrimSpace(line) + "\n")
	}
	return flat.String()
}

var topLevelKey = regexp.MustCompile(`(?m)^(caches|templates|defaults|providers):`)

func TestYAMLBlocksLoad(t *testing.T) {
	for _, b := range blocksOf(t, "yaml") {
		if !topLevelKey.MatchString(b.text) {
			continue // a fragment, or another program's file
		}
		_, err := config.Read(strings.NewReader(b.text), "caches.yaml",
			config.WithEnv(func() []string { return nil }),
			// The provider of examples/customprovider is in a main package.
			config.WithProviders(map[string]spi.Provider{"fifo": native.Provider{}}))
		if err != nil {
			t.Errorf("%s:%d: %v", b.page, b.line, err)
		}
	}
}

var (
	codeSpan = regexp.MustCompile("`[^`]*`")
	link     = regexp.MustCompile(`\]\(([^)\s]+)[^)]*\)|\b(?:src|href)="([^"]+)"`)
)

func TestLinksResolve(t *testing.T) {
	for _, p := range manual(t) {
		for i, line := range p.prose {
			for _, match := range link.FindAllStringSubmatch(codeSpan.ReplaceAllString(line, ""), -1) {
				target := match[1] + match[2]
				if flaw := follow(t, p.name, target); flaw != "" {
					t.Errorf("%s:%d: link to %s: %s", p.name, i+1, target, flaw)
				}
			}
		}
	}
}

// follow returns what is wrong with a link on a page, or nothing.
func follow(t *testing.T, from, target string) (flaw string) {
	t.Helper()
	u, err := url.Parse(target)
	if err != nil {
		return err.Error()
	}
	if u.IsAbs() {
		return ""
	}
	name := from
	if u.Path != "" {
		name = path.Join(path.Dir(from), u.Path)
	}
	if _, err := fs.Stat(repository, name); err != nil {
		return err.Error()
	}
	if u.Fragment != "" && path.Ext(name) == ".md" && !slices.Contains(parse(t, name).anchors(), u.Fragment) {
		return "there is no such heading"
	}
	return ""
}

// A page is a Markdown file.
type page struct {
	name   string
	prose  []string // its lines, with those of the blocks left empty
	blocks []block
}

// A block is fenced code.
type block struct {
	page, language, text string
	line                 int
}

// manual returns the README and the pages under docs.
func manual(t *testing.T) (pages []page) {
	t.Helper()
	for _, pattern := range []string{"README.md", "docs/*.md"} {
		names, err := fs.Glob(repository, pattern)
		if err != nil {
			t.Fatal(err)
		}
		for _, name := range names {
			pages = append(pages, parse(t, name))
		}
	}
	if len(pages) == 0 {
		t.Fatal("there are no pages")
	}
	return pages
}

func blocksOf(t *testing.T, language string) (blocks []block) {
	t.Helper()
	for _, p := range manual(t) {
		for _, b := range p.blocks {
			if b.language == language {
				blocks = append(blocks, b)
			}
		}
	}
	if len(blocks) == 0 {
		t.Fatalf("there are no %s blocks", language)
	}
	return blocks
}

func parse(t *testing.T, name string) page {
	t.Helper()
	p := page{name: name}
	var open *block
	var indent string
	for line := range strings.Lines(read(t, name)) {
		language, fence := strings.CutPrefix(strings.TrimSpace(line), "```")
		var prose string
		switch {
		case fence && open == nil:
			open = &block{page: name, language: language, line: len(p.prose) + 1}
			indent, _, _ = strings.Cut(line, "`")
		case fence:
			p.blocks, open = append(p.blocks, *open), nil
		case open != nil:
			open.text += strings.TrimPrefix(line, indent)
		default:
			prose = strings.TrimSpace(line)
		}
		p.prose = append(p.prose, prose)
	}
	if open != nil {
		t.Fatalf("%s:%d: the block is not closed", name, open.line)
	}
	return p
}

var (
	heading     = regexp.MustCompile(`^#+ +(.*)`)
	punctuation = regexp.MustCompile(`[^\pL\pN _-]`)
)

// anchors returns the fragments that GitHub gives the page's headings.
func (p page) anchors() (anchors []string) {
	for _, line := range p.prose {
		if match := heading.FindStringSubmatch(line); match != nil {
			title := punctuation.ReplaceAllString(strings.ToLower(match[1]), "")
			anchors = append(anchors, strings.ReplaceAll(title, " ", "-"))
		}
	}
	return anchors
}

func read(t *testing.T, name string) string {
	t.Helper()
	data, err := fs.ReadFile(repository, name)
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}
