package fault

// Outcomes are the errors of an operation on many keys.
type Outcomes struct {
	Failed  map[any]error
	Notices []error // the errors of listeners, which fail no key
}

// Add notes what has come of a key. err can be nil.
func (o *Outcomes) Add(key any, err error) {
	switch {
	case err == nil:
	case Is(err, ErrListener):
		o.Notices = append(o.Notices, err)
	case o.Failed == nil:
		o.Failed = map[any]error{key: err}
	default:
		o.Failed[key] = err
	}
}
