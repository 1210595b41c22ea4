package redistest

import (
	"fmt"
	"strings"
	"testing"
)

// MasterName is the name under which a [SentinelSet] monitors its master.
const MasterName = "main"

// A SentinelSet is a master, its replica, and three Sentinels that promote the
// replica about a second after the master dies.
type SentinelSet struct {
	// Master and Replica are named for the roles that they start in.
	Master, Replica *Server
	Sentinels       []*Server
}

// StartSentinelSet returns once the set is able to fail over. The options
// apply to the master and the replica. If they set a password or TLS, the
// Sentinels need it too.
func StartSentinelSet(tb testing.TB, opts ...Option) *SentinelSet {
	tb.Helper()
	master := Start(tb, opts...)
	replica := Start(tb, append([]Option{WithConfig("replicaof " + host + " " + master.port)}, opts...)...)
	awaitReplication(replica)

	set := &SentinelSet{Master: master, Replica: replica}
	for range 3 {
		set.Sentinels = append(set.Sentinels, Start(tb, func(s *Server) {
			s.sentinel, s.password = true, master.password
			s.config = append(s.config,
				fmt.Sprintf("sentinel monitor %s %s %s 2", MasterName, host, master.port),
				"sentinel down-after-milliseconds "+MasterName+" 1000",
				"sentinel failover-timeout "+MasterName+" 3000")
			if master.Certs != nil {
				s.secure(master.Certs)
			}
			if s.password != "" {
				s.config = append(s.config, "requirepass "+s.password, "sentinel auth-pass "+MasterName+" "+s.password)
			}
		}))
	}
	for _, s := range set.Sentinels {
		Eventually(tb, "the Sentinels to meet", func() bool {
			return strings.Contains(s.Text("INFO", "sentinel"), "slaves=1,sentinels=3")
		})
	}
	return set
}

// Addrs returns the addresses of the Sentinels.
func (s *SentinelSet) Addrs() []string { return addrs(s.Sentinels) }
