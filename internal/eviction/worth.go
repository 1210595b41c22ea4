package eviction

// Worth ranks an entry by its frequency, and then by how lately it was used. It is below 255.
func (s State) Worth(now Time) uint8 {
	const recencies = 15 // each of two ticks, so that they span nearly two turns
	return uint8(s.frequency(now)*recencies + recencies - 1 - min(s.age(now)/2, recencies-1))
}
