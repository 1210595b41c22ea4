package status

import (
	"crypto/sha256"
	_ "embed" // for the page's files
	"encoding/base64"
	"slices"
	"strings"
	"sync"
)

var (
	//go:embed page/page.html
	pageHTML string
	//go:embed page/page.css
	pageCSS string
	//go:embed page/draw.js
	drawJS string
	//go:embed page/sizing.js
	sizingJS string
	//go:embed page/page.js
	pageJS string
)

// A shell is the page without its report. The script builds all that is seen
// from the report, with text nodes, so no name is ever parsed as markup.
type shell struct {
	before, after []byte
	policy        string // allows the page's own style and script, and nothing else
}

var page = sync.OnceValue(func() *shell {
	// A browser hashes the text after turning CRLF into LF, and a checkout on
	// Windows can have CRLF.
	style := strings.ReplaceAll(pageCSS, "\r\n", "\n")
	script := strings.ReplaceAll(drawJS+sizingJS+pageJS, "\r\n", "\n")

	html := strings.NewReplacer("{{style}}", style, "{{script}}", script).Replace(pageHTML)
	before, after, _ := strings.Cut(html, "{{report}}")
	return &shell{[]byte(before), []byte(after), strings.Join([]string{
		"default-src 'none'", "script-src " + hashSource(script), "style-src " + hashSource(style),
		"connect-src 'self'", "img-src data:", "base-uri 'none'", "form-action 'none'",
		"frame-ancestors 'none'", "require-trusted-types-for 'script'",
	}, "; ")}
})

// with returns the page for a report from encoding/json, which escapes "<" and
// so cannot end the element that holds it.
func (s *shell) with(report []byte) []byte { return slices.Concat(s.before, report, s.after) }

func hashSource(text string) string {
	sum := sha256.Sum256([]byte(text))
	return "'sha256-" + base64.StdEncoding.EncodeToString(sum[:]) + "'"
}
