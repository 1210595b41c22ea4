// Package memlimit finds out how much memory the process may use.
package memlimit

import (
	"io/fs"
	"math"
	"os"
	"path"
	"runtime/debug"
	"slices"
	"strconv"
	"strings"
)

// noLimit is the least that counts as none. Version 1 of cgroups writes none as a huge number.
const noLimit = 1 << 62

// Bytes returns GOMEMLIMIT if that is set, and else the limit of the process's container. It
// returns zero if there is neither.
func Bytes() int64 {
	if limit := debug.SetMemoryLimit(-1); limit < math.MaxInt64 {
		return limit
	}
	return ofCgroup(os.DirFS("/"))
}

// ofCgroup returns the lowest limit of the process's cgroup and those above it, or zero.
func ofCgroup(root fs.FS) int64 {
	groups, _ := fs.ReadFile(root, "proc/self/cgroup") // only Linux has it
	lowest := int64(noLimit)
	for line := range strings.Lines(string(groups)) {
		_, line, _ = strings.Cut(strings.TrimSpace(line), ":")
		controllers, group, _ := strings.Cut(line, ":")
		mount, file := "sys/fs/cgroup", "memory.max"
		if slices.Contains(strings.Split(controllers, ","), "memory") {
			mount, file = "sys/fs/cgroup/memory", "memory.limit_in_bytes"
		} else if controllers != "" {
			continue
		}

		// A container may be told the host's name for a group that it has at the mount itself.
		for group = path.Join("/", group); ; group = path.Dir(group) {
			text, _ := fs.ReadFile(root, path.Join(mount, group, file)) // a missing file is no limit
			if limit, err := strconv.ParseInt(strings.TrimSpace(string(text)), 10, 64); err == nil && limit > 0 {
				lowest = min(lowest, limit)
			}
			if group == "/" {
				break
			}
		}
	}
	return lowest % noLimit
}
