package main

// The computation that ../src/work.rs defines.

const stepsPerMicrosecond = 500

//go:noinline
func work(value uint64, micros int) uint64 {
	for range micros * stepsPerMicrosecond {
		value ^= value << 13
		value ^= value >> 7
		value ^= value << 17
	}
	return value
}

func item(index int) uint64 {
	return uint64(index+1) * 0x9e3779b97f4a7c15
}
