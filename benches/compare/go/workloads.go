package main

// The workloads that benches/workloads/mod.rs defines. Each returns its checksum.

import (
	"io"
	"net"
	"runtime"
	"sync"
	"sync/atomic"
	"time"
)

const (
	capacity   = 128
	queuePuts  = 100
	fanOut     = 10
	messageLen = 64
)

// total is where goroutines add up their shares of the checksum, on cache lines of its own.
var total struct {
	_ [128]byte
	atomic.Int64
	_ [128]byte
}

func spawn(tasks, repeats int) int {
	for range repeats {
		var group sync.WaitGroup
		for range tasks {
			group.Add(1)
			go func() {
				defer group.Done()
				total.Add(1)
			}()
		}
		group.Wait()
	}
	return int(total.Load())
}

func yielding(tasks, repeats int) int {
	var group sync.WaitGroup
	for range tasks {
		group.Add(1)
		go func() {
			defer group.Done()
			for range repeats {
				runtime.Gosched()
			}
			total.Add(int64(repeats))
		}()
	}
	group.Wait()
	return int(total.Load())
}

func pingpong(_, repeats int) int {
	ping, pong := make(chan int), make(chan int)
	var group sync.WaitGroup
	group.Add(1)
	go func() {
		defer group.Done()
		for ball := range ping {
			pong <- ball + 1
		}
	}()
	ball := 0
	for range repeats {
		ping <- ball
		ball = <-pong
	}
	close(ping)
	group.Wait()
	return ball
}

func mpmc(tasks, repeats int) int {
	messages := make(chan int, capacity)
	var senders, receivers sync.WaitGroup
	for range tasks {
		senders.Add(1)
		go func() {
			defer senders.Done()
			for n := range repeats {
				messages <- n
			}
		}()
		receivers.Add(1)
		go func() {
			defer receivers.Done()
			sum := 0
			for n := range messages {
				sum += n
			}
			total.Add(int64(sum))
		}()
	}
	senders.Wait()
	close(messages)
	receivers.Wait()
	return int(total.Load())
}

func selecting(_, repeats int) int {
	var channels [4]chan int
	var group sync.WaitGroup
	for i := range channels {
		messages := make(chan int, capacity)
		channels[i] = messages
		group.Add(1)
		go func() {
			defer group.Done()
			for n := range repeats {
				messages <- n
			}
		}()
	}
	sum := 0
	for range 4 * repeats {
		select {
		case n := <-channels[0]:
			sum += n
		case n := <-channels[1]:
			sum += n
		case n := <-channels[2]:
			sum += n
		case n := <-channels[3]:
			sum += n
		}
	}
	group.Wait()
	return sum
}

func mutex(tasks, repeats int) int {
	var counter struct {
		sync.Mutex
		value int
	}
	var group sync.WaitGroup
	for range tasks {
		group.Add(1)
		go func() {
			defer group.Done()
			for range repeats {
				counter.Lock()
				counter.value++
				counter.Unlock()
			}
		}()
	}
	group.Wait()
	return counter.value
}

type queue struct {
	mu        sync.Mutex
	items     []int
	itemAdded sync.Cond
}

func (q *queue) put(item int) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.items = append(q.items, item)
	q.itemAdded.Signal()
}

func (q *queue) getMany(n int) []int {
	q.mu.Lock()
	defer q.mu.Unlock()
	for len(q.items) < n {
		q.itemAdded.Wait()
	}
	items := q.items[:n:n]
	q.items = q.items[n:]
	return items
}

// batchShare returns the sum of the items, or nothing if they have a gap.
func batchShare(items []int) int64 {
	sum := 0
	for i, item := range items {
		if item != items[0]+i {
			return 0
		}
		sum += item
	}
	return int64(sum)
}

func queueRuns(_, repeats int) int {
	for range repeats {
		q := new(queue)
		q.itemAdded.L = &q.mu
		var group sync.WaitGroup
		for n := 10; n > 0; n-- {
			group.Add(1)
			go func(n int) {
				defer group.Done()
				total.Add(batchShare(q.getMany(n)))
			}(n)
		}
		for item := range queuePuts {
			q.put(item)
			runtime.Gosched()
		}
		group.Wait()
	}
	return int(total.Load())
}

func sleep(tasks, repeats int) int {
	var group sync.WaitGroup
	for task := range tasks {
		group.Add(1)
		go func() {
			defer group.Done()
			start := time.Now()
			var slept time.Duration
			for i := range repeats {
				nap := time.Duration(1+(task+i)%10) * time.Millisecond
				time.Sleep(nap)
				slept += nap
			}
			if time.Since(start) >= slept {
				total.Add(int64(repeats))
			}
		}()
	}
	group.Wait()
	return int(total.Load())
}

func skynet(leaves, _ int) int {
	return subtree(0, leaves)
}

func subtree(first, leaves int) int {
	if leaves == 1 {
		return first
	}
	sums := make(chan int, fanOut)
	each := leaves / fanOut
	for child := range fanOut {
		go func() { sums <- subtree(first+child*each, each) }()
	}
	sum := 0
	for range fanOut {
		sum += <-sums
	}
	return sum
}

// Go's TCP connections have no delay by default.
func echo(connections, repeats int) int {
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	defer listener.Close()
	var group sync.WaitGroup
	for range connections {
		client := must(net.Dial("tcp", listener.Addr().String()))
		server := must(listener.Accept())
		group.Add(2)
		go func() {
			defer group.Done()
			defer server.Close()
			var message [messageLen]byte
			for {
				if _, err := io.ReadFull(server, message[:]); err != nil {
					return
				}
				must(server.Write(message[:]))
			}
		}()
		go func() {
			defer group.Done()
			defer client.Close()
			echoClient(client, repeats)
		}()
	}
	group.Wait()
	return int(total.Load())
}

// echoClient adds the replies that came back intact to the total.
func echoClient(client net.Conn, repeats int) {
	var message, reply [messageLen]byte
	var intact int64
	for trip := range repeats {
		for i := range message {
			message[i] = byte(trip)
		}
		must(client.Write(message[:]))
		must(io.ReadFull(client, reply[:]))
		if reply == message {
			intact++
		}
	}
	total.Add(intact)
}

func parked(tasks int, whileParked func()) int {
	gate := make(chan struct{})
	var started, group sync.WaitGroup
	started.Add(tasks)
	for range tasks {
		group.Add(1)
		go func() {
			defer group.Done()
			started.Done()
			<-gate
			total.Add(1)
		}()
	}
	started.Wait()
	whileParked()
	close(gate)
	group.Wait()
	return int(total.Load())
}
