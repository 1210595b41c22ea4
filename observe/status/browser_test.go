package status

import (
	"bufio"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"testing"
	"time"
)

// patience bounds every wait for the browser. It only matters on failure.
const patience = 2 * time.Minute

// A browser is a headless Chromium with one tab. It speaks the DevTools protocol
// over a pair of pipes, which takes no port and no WebSocket library.
type browser struct {
	commands, replies *os.File
	reader            *bufio.Reader
	session           string
	lastID            int

	complaints []string // exceptions, and the console's errors: policy violations too
	requests   []string
}

type params = map[string]any

func startBrowser(t *testing.T) *browser {
	t.Helper()
	if testing.Short() || runtime.GOOS == "windows" {
		t.Skip("the page is not tested in a browser with -short, or on Windows")
	}
	var program string
	for _, name := range []string{"chromium", "chromium-browser", "google-chrome"} {
		if program, _ = exec.LookPath(name); program != "" {
			break
		}
	}
	if program == "" {
		t.Skip("the page is not tested: there is no chromium, chromium-browser or google-chrome in PATH")
	}

	commandsIn, commands, err := os.Pipe()
	check(t, err)
	replies, repliesOut, err := os.Pipe()
	check(t, err)
	profile, err := os.MkdirTemp("", "browser") // not t.TempDir: child processes can still be writing to it
	check(t, err)

	// The sandbox does not start in most containers. The browser opens only the
	// test's own page, and can resolve no other host.
	cmd := exec.Command(program, "--headless", "--no-sandbox", "--remote-debugging-pipe", "--user-data-dir="+profile,
		"--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--no-proxy-server", "--disable-background-networking",
		"--disable-component-update", "--disable-extensions", "--no-first-run", "--disable-gpu", "--disable-dev-shm-usage",
		"--hide-scrollbars", "--disable-lcd-text", "about:blank")
	cmd.ExtraFiles = []*os.File{commandsIn, repliesOut}
	check(t, cmd.Start())
	check(t, commandsIn.Close())
	check(t, repliesOut.Close())
	t.Cleanup(func() {
		_ = commands.Close() // which makes the browser quit
		kill := time.AfterFunc(10*time.Second, func() { _ = cmd.Process.Kill() })
		_ = cmd.Wait()
		kill.Stop()
		_ = replies.Close()
		_ = os.RemoveAll(profile)
	})

	b := &browser{commands: commands, replies: replies, reader: bufio.NewReader(replies)}
	tab := call[struct{ TargetID string }](t, b, "Target.createTarget", params{"url": "about:blank"})
	b.session = call[struct{ SessionID string }](t, b, "Target.attachToTarget", params{"targetId": tab.TargetID, "flatten": true}).SessionID
	for _, domain := range []string{"Runtime", "Log", "Network"} {
		b.do(t, domain+".enable", params{})
	}
	return b
}

// call sends a command and returns its result, noting the events before it.
func call[R any](t *testing.T, b *browser, method string, args params) (result R) {
	t.Helper()
	b.lastID++
	command := params{"id": b.lastID, "method": method, "params": args}
	if b.session != "" {
		command["sessionId"] = b.session
	}
	data, err := json.Marshal(command)
	check(t, err)
	_, err = b.commands.Write(append(data, 0))
	check(t, err)

	check(t, b.replies.SetReadDeadline(time.Now().Add(patience)))
	for {
		data, err := b.reader.ReadBytes(0)
		if err != nil {
			t.Fatalf("%s: the browser does not answer: %v", method, err)
		}
		var message struct {
			ID                    int
			Method                string
			Params, Result, Error json.RawMessage
		}
		check(t, json.Unmarshal(data[:len(data)-1], &message))
		switch {
		case message.Error != nil:
			t.Fatalf("%s: %s", method, message.Error)
		case message.ID == b.lastID:
			check(t, json.Unmarshal(message.Result, &result))
			return result
		case message.Method == "Runtime.exceptionThrown" || message.Method == "Log.entryAdded":
			b.complaints = append(b.complaints, string(message.Params))
		case message.Method == "Network.requestWillBeSent":
			var event struct{ Request struct{ URL string } }
			check(t, json.Unmarshal(message.Params, &event))
			b.requests = append(b.requests, event.Request.URL)
		}
	}
}

func (b *browser) do(t *testing.T, method string, args params) {
	t.Helper()
	call[struct{}](t, b, method, args)
}

// eval returns the value of a JavaScript expression, as text.
func (b *browser) eval(t *testing.T, expression string) string {
	t.Helper()
	r := call[struct {
		Result           struct{ Value any }
		ExceptionDetails json.RawMessage
	}](t, b, "Runtime.evaluate", params{"expression": expression, "returnByValue": true, "awaitPromise": true})
	if r.ExceptionDetails != nil {
		t.Fatalf("%s: %s", expression, r.ExceptionDetails)
	}
	return fmt.Sprint(r.Result.Value)
}

func (b *browser) expect(t *testing.T, expression, want string) {
	t.Helper()
	if got := b.eval(t, expression); got != want {
		t.Errorf("%s\n got %q\nwant %q", expression, got, want)
	}
}

func (b *browser) await(t *testing.T, condition string) {
	t.Helper()
	for deadline := time.Now().Add(patience); b.eval(t, "Boolean("+condition+")") != "true"; {
		if time.Now().After(deadline) {
			t.Fatalf("timed out waiting for %s; the browser says %s", condition, b.complaints)
		}
		time.Sleep(20 * time.Millisecond)
	}
}

// open loads a page, and fails the test at its end if the browser has complained.
func (b *browser) open(t *testing.T, url string) {
	t.Helper()
	b.complaints, b.requests = nil, nil
	b.do(t, "Page.navigate", params{"url": url})
	b.await(t, fmt.Sprintf("location.href === %q && document.readyState === 'complete'", url))
	t.Cleanup(func() {
		b.do(t, "Page.navigate", params{"url": "about:blank"})
		if len(b.complaints) > 0 {
			t.Errorf("the browser complains: %s", b.complaints)
		}
	})
}

func (b *browser) emulate(t *testing.T, width int, scheme string) {
	t.Helper()
	b.do(t, "Emulation.setDeviceMetricsOverride", params{"width": width, "height": 600, "deviceScaleFactor": 1, "mobile": false})
	b.do(t, "Emulation.setEmulatedMedia", params{"features": []params{{"name": "prefers-color-scheme", "value": scheme}}})
}

func (b *browser) screenshot(t *testing.T, path string) {
	t.Helper()
	type size struct{ Width, Height float64 }
	page := call[struct{ CSSContentSize size }](t, b, "Page.getLayoutMetrics", params{}).CSSContentSize
	shot := call[struct{ Data []byte }](t, b, "Page.captureScreenshot", params{
		"captureBeyondViewport": true, "clip": params{"x": 0, "y": 0, "width": page.Width, "height": page.Height, "scale": 1},
	})
	check(t, os.WriteFile(path, shot.Data, 0o644))
}
