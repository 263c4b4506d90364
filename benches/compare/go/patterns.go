package main

// The patterns that ../src/patterns.rs defines. Each returns its checksum.

import (
	"sync"
)

const (
	writeEvery  = 100
	floodMicros = 2
)

// onGoroutines runs count goroutines to their ends, and returns what they have added to the total.
func onGoroutines(count int, task func(index int)) int {
	var group sync.WaitGroup
	for index := range count {
		group.Add(1)
		go func() {
			defer group.Done()
			task(index)
		}()
	}
	group.Wait()
	return int(total.Load())
}

func fib(n int) int {
	if n < 2 {
		return n
	}
	left := make(chan int, 1)
	go func() { left <- fib(n - 1) }()
	right := fib(n - 2)
	return <-left + right
}

func rwlock(tasks, repeats int) int {
	var pair struct {
		sync.RWMutex
		first, second int
	}
	reads := onGoroutines(tasks, func(int) {
		var whole int64
		for operation := range repeats {
			if operation%writeEvery == 0 {
				pair.Lock()
				pair.first++
				pair.second++
				pair.Unlock()
			} else {
				pair.RLock()
				if pair.first == pair.second {
					whole++
				}
				pair.RUnlock()
			}
		}
		total.Add(whole)
	})
	return reads + pair.first
}

func barrier(tasks, repeats int) int {
	var meeting struct {
		sync.Mutex
		arrived, round int
	}
	allArrived := sync.NewCond(&meeting.Mutex)
	return onGoroutines(tasks, func(int) {
		var onTime int64
		for round := range repeats {
			meeting.Lock()
			meeting.arrived = (meeting.arrived + 1) % tasks
			if meeting.arrived == 0 {
				meeting.round++
				allArrived.Broadcast()
			}
			for meeting.round == round {
				allArrived.Wait()
			}
			if meeting.round == round+1 {
				onTime++
			}
			meeting.Unlock()
		}
		total.Add(onTime)
	})
}

func tree(n int) int {
	if n < 2 {
		return n
	}
	results := make(chan int, 2)
	go func() { results <- tree(n - 1) }()
	go func() { results <- tree(n - 2) }()
	return <-results + <-results
}

func flood(tasks, repeats int) int {
	return onGoroutines(tasks*repeats, func(index int) {
		result := int64(work(item(index), floodMicros))
		// Go has no atomic xor.
		for old := total.Load(); !total.CompareAndSwap(old, old^result); {
			old = total.Load()
		}
	})
}
