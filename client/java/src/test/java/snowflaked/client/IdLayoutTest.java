package snowflaked.client;

import static org.junit.Assert.assertEquals;
import static org.junit.Assert.assertThrows;

import java.time.Instant;
import org.junit.Test;

public class IdLayoutTest {

  private static final Instant TIME = Instant.parse("2030-01-01T00:00:00Z");

  @Test
  public void theBoundsOfAMillisecondHoldEveryField() {
    IdRange range = IdLayout.JS53.bounds(TIME, TIME);
    assertEquals(new IdParts(TIME, 0, 0, 0), IdLayout.JS53.decode(range.min()));
    assertEquals(new IdParts(TIME, 0, 31, 127), IdLayout.JS53.decode(range.max()));
  }

  @Test
  public void boundsAreCutToTheLayout() {
    Instant far = Instant.parse("9999-01-01T00:00:00Z");
    assertEquals(new IdRange(0, Long.MAX_VALUE), IdLayout.DEFAULT.bounds(Instant.EPOCH, far));
    assertThrows(InvalidRequestException.class, () -> IdLayout.DEFAULT.bounds(far, far));
  }

  @Test
  public void nonsenseIsRefused() {
    Instant seconds = Instant.ofEpochMilli(TIME.getEpochSecond());
    assertThrows(InvalidRequestException.class, () -> IdLayout.DEFAULT.bounds(seconds, TIME));
    assertThrows(InvalidRequestException.class, () -> IdLayout.of(TIME, Integer.MAX_VALUE, 1, 1));
    assertThrows(InvalidRequestException.class, () -> IdLayout.of(TIME, -1, 5, 12));
  }
}
