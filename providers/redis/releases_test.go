package redis_test

import (
	"bufio"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/larder-cache/larder/internal/redistest"
)

// firstRelease is the commit of version 1 of the envelope, the key encoding and the layout.
const firstRelease = "038db13ef858aaaddc5740d538af3fa52a9e6d65"

const replicaFile = `
providers: {shared: {type: redis, addresses: [%q], timeout: 20s, leaseTime: 1m}}
defaults: {provider: shared}
caches:
  cbor: {resilience: {notFoundFor: 1h}}
  json: {codec: json, expiry: {afterWrite: 2h}}
  bounded: {expiry: {afterCreate: 3h, afterWrite: 2h, afterAccess: 1h}}
`

func run(t *testing.T, dir string, command ...string) {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), command[0], command[1:]...)
	cmd.Dir = dir
	if output, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%v: %v\n%s", command, err, output)
	}
}

// buildReplicas returns the program in testdata, built against the first release and this one.
func buildReplicas(t *testing.T) (first, this string) {
	if exec.CommandContext(t.Context(), "git", "cat-file", "-e", firstRelease).Run() != nil {
		t.Skip("the history of the repository is not here")
	}
	dir := t.TempDir()
	first, this = filepath.Join(dir, "first.exe"), filepath.Join(dir, "this.exe")
	run(t, "../..", "git", "archive", "-o", filepath.Join(dir, "first.tar"), firstRelease)
	run(t, dir, "tar", "-xf", "first.tar")
	check(t, os.CopyFS(filepath.Join(dir, "replica"), os.DirFS("testdata/replica")))
	run(t, dir, "go", "build", "-trimpath", "-buildvcs=false", "-o", first, "./replica")
	run(t, ".", "go", "build", "-trimpath", "-buildvcs=false", "-o", this, "./testdata/replica")
	return first, this
}

type replica struct {
	t       *testing.T
	release string
	in      io.Writer
	out     *bufio.Scanner
}

func startReplica(t *testing.T, program, file string) replica {
	cmd := exec.CommandContext(t.Context(), program, file)
	cmd.Stderr = t.Output()
	in, err := cmd.StdinPipe()
	check(t, err)
	out, err := cmd.StdoutPipe()
	check(t, err)
	check(t, cmd.Start())
	t.Cleanup(func() { _ = cmd.Wait() }) // the end of the test's context kills it
	return replica{t, filepath.Base(program), in, bufio.NewScanner(out)}
}

func (r replica) send(command string) {
	_, err := fmt.Fprintln(r.in, command)
	check(r.t, err)
}

func (r replica) ask(command string) string {
	r.send(command)
	r.out.Scan()
	return r.out.Text()
}

func (r replica) want(command, want string) {
	r.t.Helper()
	if got := r.ask(command); got != want {
		r.t.Fatalf("%s answers %q with %q, want %q", r.release, command, got, want)
	}
}

func TestTwoReleasesShareAServer(t *testing.T) {
	firstProgram, thisProgram := buildReplicas(t)
	file := filepath.Join(t.TempDir(), "caches.yaml")
	check(t, os.WriteFile(file, fmt.Appendf(nil, replicaFile, redistest.Start(t).Addr), 0o600))
	first, this, another := startReplica(t, firstProgram, file), startReplica(t, thisProgram, file), startReplica(t, thisProgram, file)

	for _, pair := range [][2]replica{{first, this}, {this, first}} {
		a, b := pair[0], pair[1]
		for _, cache := range []string{"cbor", "json", "bounded"} {
			a.want(cache+" put a:{b}% value", "ok")
			b.want(cache+" peek a:{b}%", "value")
			a.want(cache+" peek a:{b}%", "value")
			a.want(cache+" get row", "loaded")
			b.want(cache+" peek row", "loaded")
			b.want(cache+" len", "2")
			b.want(cache+" clear", "ok")
			a.want(cache+" len", "0")
		}

		// A load of one release does not land on an invalidation by the other.
		a.want("json get slow", "loading")
		b.want("json invalidate slow", "false")
		a.want("", "loaded")
		b.want("json peek slow", "miss")
	}

	first.send("cbor count counter 500")
	this.want("cbor count counter 500", "ok")
	first.out.Scan()
	first.want("cbor peek counter", "1000")

	// What this release leaves for a key that was not found is nothing to the first.
	events := first.ask("cbor events")
	this.want("cbor get absent", "miss")
	first.want("cbor get absent", "miss")
	first.want("cbor len", "1")
	first.want("cbor events", events)
	first.want("cbor put absent value", "ok")
	this.want("cbor get absent", "value")

	// A load that is to be restored after a look does not outlast a Clear by the first release.
	this.want("json get slow", "loading")
	another.want("json look slow", "looking")
	first.want("json clear", "ok")
	another.want("", "ok")
	this.want("", "loaded")
	first.want("json peek slow", "miss")

	for _, cache := range []string{"cbor", "json", "bounded"} {
		first.want(cache+" failures", "0")
		this.want(cache+" failures", "0")
	}
}
