/**
 * A client for snowflaked: 64-bit, time-ordered IDs and hash-ring lookups. Start with {@link
 * snowflaked.client.Client}.
 *
 * <p>This package is the whole public API. The packages under {@code internal} change without notice.
 * A null argument causes a {@link java.lang.NullPointerException}, unless a method says otherwise.
 */
package snowflaked.client;
