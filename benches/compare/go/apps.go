package main

// The apps that ../src/apps/mod.rs defines. Each returns its checksum, which also shows that its
// steps of work have the right length.

import "time"

const (
	buffer  = 16
	servers = 4
	timeout = 10 * time.Second
)

var apps = map[string]func(tasks, repeats int) uint64{
	"serial":   func(_, items int) uint64 { return serial(items, 5) },
	"pool":     func(workers, items int) uint64 { return pool(workers, items, 5) },
	"pipeline": func(stages, items int) uint64 { return pipeline(stages, items, 2, buffer) },
	"sections": func(tasks, repeats int) uint64 { return sections(tasks, repeats, 10) },
	"chain":    func(stages, items int) uint64 { return pipeline(stages, items, 1, 0) },
	"timeouts": func(clients, repeats int) uint64 { return timeouts(clients, repeats, 3) },
	"overlap":  func(_, items int) uint64 { return overlap(items, 50) },
}

func serial(items, micros int) (checksum uint64) {
	for index := range items {
		checksum ^= work(item(index), micros)
	}
	return checksum
}

func source(items, capacity int) <-chan uint64 {
	output := make(chan uint64, capacity)
	go func() {
		defer close(output)
		for index := range items {
			output <- item(index)
		}
	}()
	return output
}

func stage(input <-chan uint64, output chan<- uint64, micros int) {
	for value := range input {
		output <- work(value, micros)
	}
}

func combine(results <-chan uint64) (checksum uint64) {
	for result := range results {
		checksum ^= result
	}
	return checksum
}

func pool(workers, items, micros int) uint64 {
	jobs, results := source(items, buffer), make(chan uint64, buffer)
	go func() {
		defer close(results)
		onGoroutines(workers, func(int) { stage(jobs, results, micros) })
	}()
	return combine(results)
}

func pipeline(stages, items, micros, capacity int) uint64 {
	last := source(items, capacity)
	for range stages {
		input, output := last, make(chan uint64, capacity)
		go func() {
			defer close(output)
			stage(input, output, micros)
		}()
		last = output
	}
	return combine(last)
}

func sections(tasks, repeats, micros int) (checksum uint64) {
	results := make([]uint64, tasks)
	for section := range repeats {
		first := section * (tasks + 1)
		checksum ^= work(item(first), micros)
		onGoroutines(tasks, func(task int) { results[task] = work(item(first+1+task), micros) })
		for _, result := range results {
			checksum ^= result
		}
	}
	return checksum
}

func timeouts(clients, repeats, micros int) uint64 {
	type request struct {
		value   uint64
		replyTo chan<- uint64
	}
	requests := make(chan request)
	defer close(requests)
	for range servers {
		go func() {
			for request := range requests {
				request.replyTo <- work(request.value, micros)
			}
		}()
	}
	call := func(index int) uint64 {
		reply := make(chan uint64, 1)
		select {
		case requests <- request{item(index), reply}:
		case <-time.After(timeout):
			return 0
		}
		select {
		case result := <-reply:
			return result
		case <-time.After(timeout):
			return 0
		}
	}
	results := make(chan uint64, clients)
	onGoroutines(clients, func(client int) {
		var checksum uint64
		for index := range repeats {
			checksum ^= call(client*repeats + index)
		}
		results <- checksum
	})
	close(results)
	return combine(results)
}

func overlap(items, micros int) (checksum uint64) {
	values := make(chan uint64)
	go func() {
		defer close(values)
		for index := range items {
			values <- work(item(index), micros)
		}
	}()
	for value := range values {
		checksum ^= work(value, micros)
	}
	return checksum
}
