// Package config turns a YAML, JSON or TOML file into validated definitions of
// caches and providers.
//
//	templates:
//	  short: {expiry: {afterWrite: 30s}}
//	caches:
//	  users:
//	    maxEntries: 50000
//	    expiry: {afterWrite: 10m, afterAccess: 2m}
//	  pages:
//	    template: short
//	    provider: bigcache
//	    maxBytes: 256MiB
//
// [Load], [LoadFS], [Read] and [FromViper] return a [Config] in which each cache
// stands alone. For each setting the later wins: the built-in default, the
// file's defaults, the template, the cache's own keys, the environment.
// [Config.Resolve] holds a configuration made in code to the same rules.
//
// What is ambiguous or wrong is refused. An [*Error] lists every mistake with
// its file, line, column and key.
//
// The file docs/configuration.md in the repository describes every key.
package config
