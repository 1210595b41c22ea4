package memlimit

import (
	"runtime/debug"
	"testing"
	"testing/fstest"
)

func TestCgroups(t *testing.T) {
	const self, v2, v1 = "proc/self/cgroup", "sys/fs/cgroup/", "sys/fs/cgroup/memory/"
	for name, c := range map[string]struct {
		files map[string]string
		want  int64
	}{
		"no cgroups":          {nil, 0},
		"v2":                  {map[string]string{self: "0::/\n", v2 + "memory.max": "4096\n"}, 4096},
		"v2 without a limit":  {map[string]string{self: "0::/\n", v2 + "memory.max": "max\n"}, 0},
		"v2, a lower parent":  {map[string]string{self: "0::/pod/app\n", v2 + "pod/app/memory.max": "900", v2 + "pod/memory.max": "700"}, 700},
		"v2, outside its own": {map[string]string{self: "0::/../../x\n", v2 + "memory.max": "4096"}, 4096},
		"v1, the host's name": {map[string]string{self: "5:cpu:/a\n4:memory:/docker/abc\n0::/\n", v1 + "memory.limit_in_bytes": "8192\n"}, 8192},
		"v1 without a limit":  {map[string]string{self: "4:memory:/\n", v1 + "memory.limit_in_bytes": "9223372036854771712\n"}, 0},
		"nonsense":            {map[string]string{self: "what\n", v2 + "memory.max": "-1"}, 0},
	} {
		root := fstest.MapFS{}
		for file, text := range c.files {
			root[file] = &fstest.MapFile{Data: []byte(text)}
		}
		if got := ofCgroup(root); got != c.want {
			t.Errorf("%s: got %d, want %d", name, got, c.want)
		}
	}
}

func TestTheRuntimesLimitComesFirst(t *testing.T) {
	defer debug.SetMemoryLimit(debug.SetMemoryLimit(3 << 40))
	if got := Bytes(); got != 3<<40 {
		t.Errorf("got %d", got)
	}
}
