// Ten callers miss one key, and one of them loads it. Usage: go run . [-addr ADDR]
//
// docs/clients.md says how to generate the stubs.
package main

import (
	"context"
	"flag"
	"fmt"
	"log"
	"sync"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/protobuf/types/known/durationpb"

	pb "example.com/myservice/gen/warmcache/v1"
)

// The length of a lease. For a longer load, call RenewLease.
const loadTime = 10 * time.Second

var (
	addr     = flag.String("addr", "127.0.0.1:50051", "the server")
	callTime = flag.Duration("deadline", 500*time.Millisecond, "the deadline of one call")
)

func connect(addr string) (*grpc.ClientConn, error) {
	// With gRPC's defaults, a client can stay away for two minutes after a restart.
	retry := backoff.Config{BaseDelay: 10 * time.Millisecond, Multiplier: 2, Jitter: 0.2, MaxDelay: 500 * time.Millisecond}
	// From grpc-go 1.63 on, prefer NewClient and WithTransportCredentials.
	return grpc.Dial(addr, grpc.WithInsecure(),
		grpc.WithConnectParams(grpc.ConnectParams{Backoff: retry, MinConnectTimeout: 5 * time.Second}),
		grpc.WithDefaultCallOptions(grpc.WaitForReady(true), grpc.MaxCallRecvMsgSize(64<<20)))
}

// lookUp ends with a hit or the lease, or once it has waited out another caller's load.
func lookUp(ctx context.Context, cache pb.CacheServiceClient, key string) (*pb.GetResponse, error) {
	get := func(wait *durationpb.Duration) (*pb.GetResponse, error) {
		ctx, cancel := context.WithTimeout(ctx, wait.AsDuration()+*callTime)
		defer cancel()
		return cache.Get(ctx, &pb.GetRequest{Key: key, Lease: durationpb.New(loadTime), Wait: wait})
	}
	// The first get does not wait, so a cache that is down costs one deadline.
	reply, err := get(nil)
	if err == nil && reply.Loading {
		return get(durationpb.New(loadTime))
	}
	return reply, err
}

// getOrLoad gives the key's value. Of all the callers that miss it, in any process, one runs load.
func getOrLoad(ctx context.Context, cache pb.CacheServiceClient, key string, ttl time.Duration, load func() ([]byte, error)) ([]byte, error) {
	reply, err := lookUp(ctx, cache, key)
	if err != nil {
		log.Printf("going on without the cache: %v", err)
		return load()
	}
	if reply.Found {
		return reply.Entry.GetValue(), nil
	}
	value, loadErr := load()
	if reply.LeaseToken == 0 {
		return value, loadErr
	}
	// Not ctx: others wait for this lease, even if its own caller has gone.
	ending, cancel := context.WithTimeout(context.Background(), *callTime)
	defer cancel()
	if loadErr != nil {
		_, err = cache.ReleaseLease(ending, &pb.ReleaseLeaseRequest{Key: key, LeaseToken: reply.LeaseToken})
	} else {
		// It is declined if the key was written during the load, since the value may be stale.
		_, err = cache.Put(ending, &pb.PutRequest{
			Key:       key,
			Payload:   &pb.PutRequest_Value{Value: value},
			Ttl:       durationpb.New(ttl),
			Condition: &pb.Condition{Kind: &pb.Condition_LeaseToken{LeaseToken: reply.LeaseToken}},
		})
	}
	if err != nil {
		log.Printf("the lease was left to run out: %v", err)
	}
	return value, loadErr
}

func main() {
	flag.Parse()
	connection, err := connect(*addr)
	if err != nil {
		log.Fatal(err)
	}
	defer connection.Close()
	cache := pb.NewCacheServiceClient(connection)

	queryDatabase := func() ([]byte, error) {
		fmt.Println("asking the database")
		time.Sleep(200 * time.Millisecond)
		return []byte("free"), nil
	}
	var callers sync.WaitGroup
	for i := 0; i < 10; i++ {
		callers.Add(1)
		go func() {
			defer callers.Done()
			plan, err := getOrLoad(context.Background(), cache, "plan:7", 5*time.Minute, queryDatabase)
			if err != nil {
				log.Fatal(err)
			}
			fmt.Printf("the plan is %s\n", plan)
		}()
	}
	callers.Wait()
}
