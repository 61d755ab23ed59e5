/** Sockets, TLS, DNS and threads. Not public API. */
package snowflaked.client.internal.io;
