package api

import (
	"context"
	"math/rand"
	"sync"
	"time"
)

// A Lifetime is the context of one client, and the goroutines that must end with it.
type Lifetime struct {
	context.Context
	cancel context.CancelFunc

	mu      sync.Mutex // keeps running.Add from racing with running.Wait
	running sync.WaitGroup
}

// NewLifetime returns one that lasts until End.
func NewLifetime() *Lifetime {
	ctx, cancel := context.WithCancel(context.Background())
	return &Lifetime{Context: ctx, cancel: cancel}
}

// Go runs work on a goroutine, unless the lifetime has ended. So whoever waits for work must also wait for Done.
func (l *Lifetime) Go(work func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.Err() == nil {
		l.running.Add(1)
		go func() {
			defer l.running.Done()
			work()
		}()
	}
}

// End cancels the context.
func (l *Lifetime) End() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.cancel()
}

// Wait waits for the goroutines, after End.
func (l *Lifetime) Wait() { l.running.Wait() }

// Before Go 1.20, the global source gives every process the same numbers.
var random = struct {
	sync.Mutex
	*rand.Rand
}{Rand: rand.New(rand.NewSource(time.Now().UnixNano()))}

// Random returns a number from 0 up to 1.
func Random() float64 {
	random.Lock()
	defer random.Unlock()
	return random.Float64()
}

// Jitter shortens d by up to that fraction, so that clients do not act in step.
func Jitter(d time.Duration, fraction float64) time.Duration {
	return time.Duration(float64(d) * (1 - fraction*Random()))
}
