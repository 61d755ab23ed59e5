// Driver lets the conformance suite and the benchmark use the Go library. See ../README.md.
package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"os"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"time"

	"snowflaked.invalid/snowflaked"
)

const keptAttempts = 10_000

type driver struct {
	config snowflaked.Config
	client *snowflaked.Client

	mu       sync.Mutex
	attempts []string
	rings    map[string]*followed
}

func main() {
	d := driver{rings: map[string]*followed{}}
	var err error
	if d.config, err = readOptions(os.Args[1:]); err == nil {
		d.config.OnAttempt = d.onAttempt
		d.client, err = snowflaked.New(d.config)
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(2)
	}
	fmt.Println("ready")

	var commands sync.WaitGroup
	defer commands.Wait()
	lines := bufio.NewScanner(os.Stdin)
	lines.Buffer(nil, 64<<20)
	for lines.Scan() {
		words := strings.Split(lines.Text(), "\t")
		commands.Add(1)
		go func() {
			defer commands.Done()
			fmt.Println(strings.Join(append(words[:1:1], d.answer(words[1], words[2:])...), "\t"))
		}()
	}
}

func (d *driver) answer(command string, args []string) []string {
	values, err := d.run(command, args)
	if err == nil {
		return append([]string{"ok"}, values...)
	}
	kind, wait, message := "InvalidRequest", time.Duration(0), err.Error()
	var known *snowflaked.Error
	if errors.Is(err, context.Canceled) {
		kind = "Cancelled"
	} else if errors.As(err, &known) {
		kind, wait, message = known.Kind.Error(), known.RetryAfter, known.Message
	}
	return []string{"error", kind, fmt.Sprint(wait.Milliseconds()), strings.Join(strings.Fields(message), " ")}
}

func (d *driver) run(command string, args []string) ([]string, error) {
	ctx := context.Background()
	switch command {
	case "id":
		return d.id(ctx, args)
	case "ids":
		count, err := strconv.Atoi(args[0])
		if err != nil {
			return nil, err
		}
		ids, err := d.client.GetIDs(ctx, count)
		return texts(ids...), err
	case "counter_id":
		number, err := d.client.GetCounterID(ctx, args[0])
		return texts(number), err
	case "counter_ids":
		count, err := strconv.Atoi(args[1])
		if err != nil {
			return nil, err
		}
		ids, err := d.client.GetCounterIDs(ctx, args[0], count)
		return texts(ids...), err
	case "lookup":
		node, err := d.client.Lookup(ctx, args[0], args[1])
		return []string{node}, err
	case "lookup_many":
		return d.client.LookupMany(ctx, args[0], args[1:])
	case "replicas":
		count, err := strconv.Atoi(args[2])
		if err != nil {
			return nil, err
		}
		return d.client.LookupReplicas(ctx, args[0], args[1], count)
	case "follow":
		return nil, d.follow(ctx, args[0])
	case "unfollow", "local", "local_replicas", "changes":
		return d.onRing(command, args[0], args[1:])
	case "decode":
		n, err := numbers(args)
		if err != nil {
			return nil, err
		}
		parts, err := snowflaked.Decode(n[0])
		return texts(parts.Time.UnixMilli(), parts.DatacenterID, parts.WorkerID, parts.Sequence), err
	case "bounds":
		n, err := numbers(args)
		if err != nil {
			return nil, err
		}
		least, greatest, err := snowflaked.Bounds(time.UnixMilli(n[0]), time.UnixMilli(n[1]))
		return texts(least, greatest), err
	case "attempts":
		return d.takeAttempts(), nil
	case "close":
		err := d.client.Close()
		return texts(goroutinesLeft()), err
	case "rate":
		n, err := numbers(args[1:])
		if err != nil {
			return nil, err
		}
		count, err := d.rate(args[0], int(n[0]), time.Duration(n[1])*time.Millisecond)
		return texts(count), err
	}
	return nil, fmt.Errorf("there is no command %q", command)
}

func (d *driver) id(ctx context.Context, args []string) ([]string, error) {
	n, err := numbers(args)
	if err != nil {
		return nil, err
	}
	if len(n) > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, time.Duration(n[0])*time.Millisecond)
		defer cancel()
	}
	id, err := d.client.GetID(ctx)
	if deadline, ok := ctx.Deadline(); ok && err != nil && !time.Now().Before(deadline) {
		err = fmt.Errorf("%w: %v", context.Canceled, err)
	}
	return texts(id), err
}

func (d *driver) onAttempt(attempt snowflaked.Attempt) {
	outcome := " ok"
	if attempt.Err != nil {
		outcome = " failed"
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if len(d.attempts) == keptAttempts {
		d.attempts = d.attempts[1:]
	}
	d.attempts = append(d.attempts, attempt.Call+" "+attempt.Server+outcome)
}

func (d *driver) takeAttempts() (attempts []string) {
	d.mu.Lock()
	defer d.mu.Unlock()
	attempts, d.attempts = d.attempts, nil
	return attempts
}

// goroutinesLeft counts the goroutines that are in the library's code, or were started by it.
func goroutinesLeft() (left int64) {
	stacks := make([]byte, 16<<20)
	for deadline := time.Now().Add(2 * time.Second); ; time.Sleep(10 * time.Millisecond) {
		left = 0
		for _, stack := range strings.Split(string(stacks[:runtime.Stack(stacks, true)]), "\n\n") {
			if strings.Contains(stack, "snowflaked.invalid/snowflaked") {
				left++
			}
		}
		if left == 0 || time.Now().After(deadline) {
			return left
		}
	}
}

func numbers(args []string) ([]int64, error) {
	parsed := make([]int64, len(args))
	for i, arg := range args {
		var err error
		if parsed[i], err = strconv.ParseInt(arg, 10, 64); err != nil {
			return nil, err
		}
	}
	return parsed, nil
}

func texts(values ...int64) []string {
	words := make([]string, len(values))
	for i, value := range values {
		words[i] = strconv.FormatInt(value, 10)
	}
	return words
}
