package disk

import (
	"fmt"
	"os"

	"golang.org/x/sys/windows/registry"
)

// bootID is the count of boots that Windows keeps. Other machines reach the same count, so it
// goes with this one's name.
func bootID() string {
	const path = `SYSTEM\CurrentControlSet\Control\Session Manager\Memory Management\PrefetchParameters`
	key, err := registry.OpenKey(registry.LOCAL_MACHINE, path, registry.QUERY_VALUE)
	if err != nil {
		return ""
	}
	defer func() { _ = key.Close() }()
	count, _, err := key.GetIntegerValue("BootId")
	if err != nil {
		return ""
	}
	host, err := os.Hostname()
	if err != nil {
		return ""
	}
	return fmt.Sprint(host, " ", count)
}
