package snowflaked.client.internal.failover;

import static org.junit.Assert.assertEquals;
import static org.junit.Assert.assertFalse;
import static org.junit.Assert.assertSame;
import static org.junit.Assert.assertTrue;

import java.time.Duration;
import java.util.ArrayDeque;
import java.util.ArrayList;
import java.util.List;
import java.util.Queue;
import java.util.concurrent.CompletableFuture;
import java.util.stream.LongStream;
import org.junit.Test;
import snowflaked.client.DeadlineExceededException;
import snowflaked.client.InvalidRequestException;

/** Background work runs only when the test says so. */
public class MergerTest {

  private final Queue<Runnable> background = new ArrayDeque<>();
  private final List<Integer> batches = new ArrayList<>();
  private final Order order = new Order(true);
  private int maxCount = 10_000;
  private long lastId;

  @Test
  public void aLoneCallerNeedsNoOtherThread() {
    Thread caller = Thread.currentThread();
    var merger = merger(0, (count, deadline) -> {
      assertSame(caller, Thread.currentThread());
      return fetch(count, deadline);
    });
    assertEquals(1, merger.take(Clock.NEVER, () -> {}));
    assertTrue(background.isEmpty());
  }

  @Test
  public void waitersAreServedOldestFirstInBatchesThatFitTheQuota() {
    maxCount = 4;
    var merger = merger(0, this::fetch);
    List<CompletableFuture<Long>> ids = new ArrayList<>();
    for (int i = 0; i < 11; i++) {
      ids.add(merger.takeAsync(Clock.NEVER - 20 + i, () -> {}));
    }
    ids.remove(3).cancel(true);
    runBackground();
    assertEquals(List.of(10, 4, 4, 2), batches);
    for (int i = 0; i < 10; i++) {
      assertEquals(i + 1, (long) ids.get(i).getNow(0L));
    }
  }

  @Test
  public void aWaiterDoesNotFailAtTheDeadlineOfAnOlderOne() {
    var merger = merger(0, this::fetch);
    var old = merger.takeAsync(Clock.now(), () -> {});
    var young = merger.takeAsync(Clock.NEVER, () -> {});
    runBackground();
    assertTrue(old.isCompletedExceptionally());
    assertFalse(young.isCompletedExceptionally());
    assertEquals(1, (long) young.getNow(0L));
  }

  @Test
  public void prefetchedIdsBelowAnotherCallsAreSkipped() {
    var merger = merger(100, this::fetch);
    assertEquals(1, merger.take(Clock.NEVER, () -> {}));
    order.returning(50);
    assertEquals(51, merger.take(Clock.NEVER, () -> {}));
    assertEquals(List.of(100), batches);
  }

  @Test
  public void aCounterIsKeptOnlyWhileItHasCallers() {
    List<String> made = new ArrayList<>();
    var counters = new Counters(name -> {
      made.add(name);
      return this::fetch;
    }, background::add);
    counters.takeAsync("a", Clock.NEVER, () -> {}).cancel(true);
    counters.takeAsync("a", Clock.NEVER, () -> {});
    counters.takeAsync("a", Clock.NEVER, () -> {});
    runBackground();
    assertEquals(3, counters.take("a", Clock.NEVER, () -> {}));
    assertEquals(4, counters.take("a", Clock.NEVER, () -> {}));
    assertEquals(List.of(2, 1, 1), batches);
    assertEquals(4, made.size());
  }

  private Merger merger(int prefetch, Merger.Source source) {
    return new Merger(source, new Stock(prefetch, Duration.ofHours(1), order), order, background::add);
  }

  private long[] fetch(int count, long deadline) {
    batches.add(count);
    if (Clock.now() >= deadline) {
      throw new DeadlineExceededException("late");
    }
    if (count > maxCount) {
      throw new InvalidRequestException("too many", maxCount);
    }
    lastId += count;
    return LongStream.rangeClosed(lastId - count + 1, lastId).toArray();
  }

  private void runBackground() {
    while (!background.isEmpty()) {
      background.remove().run();
    }
  }
}
