package status_test

import (
	"encoding/json"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/manager"
	"github.com/larder-cache/larder/observe/status"
)

func ExampleNewHandler() {
	m, err := manager.New(config.Config{Caches: map[string]config.Cache{"users": {MaxEntries: 500}}})
	if err != nil {
		log.Fatal(err)
	}
	mux := http.NewServeMux()

	page, err := status.NewHandler(m, &status.Options{Title: "Shop"})
	if err != nil {
		log.Fatal(err)
	}
	mux.Handle("/debug/caches/", page)

	response := httptest.NewRecorder()
	mux.ServeHTTP(response, httptest.NewRequest(http.MethodGet, "/debug/caches/?format=json", nil))
	var report struct {
		Caches []struct {
			Name, Provider string
			Fill           struct{ Limit int }
		}
	}
	if err := json.NewDecoder(response.Body).Decode(&report); err != nil {
		log.Fatal(err)
	}
	fmt.Printf("%+v\n", report.Caches)

	_ = page.Close()
	_ = m.Close()
	// Output: [{Name:users Provider:native Fill:{Limit:500}}]
}
