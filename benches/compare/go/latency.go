package main

import (
	"slices"
	"sync/atomic"
	"time"
)

// latency returns the 99th percentile of a 2 ms sleep while other goroutines compute without waiting.
func latency(tasks, sleeps int) time.Duration {
	const nap = 2 * time.Millisecond
	var computing atomic.Int64
	var stop atomic.Bool
	defer stop.Store(true)
	for range tasks {
		go func() {
			computing.Add(1)
			state := int64(1)
			for !stop.Load() {
				state = state*6364136223846793005 + 1
			}
			total.Add(state) // Keeps the computation from being optimised away.
		}()
	}
	for computing.Load() < int64(tasks) {
		time.Sleep(nap)
	}
	times := make([]time.Duration, sleeps)
	for i := range times {
		start := time.Now()
		time.Sleep(nap)
		times[i] = time.Since(start)
	}
	slices.Sort(times)
	return times[(sleeps*99+99)/100-1]
}
