package redistest

import "syscall"

// dieWithParent keeps a server from outliving a test binary that crashes or
// times out, when no cleanup runs.
func dieWithParent() *syscall.SysProcAttr {
	return &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
}
