package main

import (
	"slices"
	"sync"
	"time"
)

// tail is the pattern that ../src/tail.rs defines. It records the 99.9th percentile of the
// sleepers' lateness.
func tail(tasks, repeats int) int {
	const period, stretch, pause = 100 * time.Millisecond, 200 * time.Millisecond, time.Millisecond
	var mu sync.Mutex
	var all []time.Duration
	onGoroutines(tasks+1, func(task int) {
		if task == tasks {
			for range (time.Duration(repeats+1)*period + stretch - 1) / stretch {
				time.Sleep(pause)
				for start := time.Now(); time.Since(start) < stretch; {
					work(1, 20)
				}
			}
			return
		}
		time.Sleep(period * time.Duration(task) / time.Duration(tasks))
		lateness := make([]time.Duration, 0, repeats)
		for range repeats {
			start := time.Now()
			time.Sleep(period)
			if late := time.Since(start) - period; late >= 0 {
				lateness = append(lateness, late)
			}
		}
		mu.Lock()
		defer mu.Unlock()
		all = append(all, lateness...)
	})
	slices.Sort(all)
	record(all[(len(all)*999+999)/1000-1])
	return len(all)
}
