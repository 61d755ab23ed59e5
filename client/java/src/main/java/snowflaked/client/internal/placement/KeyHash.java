package snowflaked.client.internal.placement;

import static java.nio.charset.StandardCharsets.UTF_8;

import java.security.MessageDigest;
import java.security.NoSuchAlgorithmException;
import java.util.Arrays;
import java.util.Locale;
import java.util.Optional;
import java.util.zip.CRC32;

/** A key's place on a ring, as an unsigned int. Each must agree with the server's, bit for bit. */
public enum KeyHash {
  MD5 {
    @Override
    public int of(String key) {
      byte[] sum = DIGEST.get().digest(key.getBytes(UTF_8));
      return (sum[0] & 0xFF) | ((sum[1] & 0xFF) << 8) | ((sum[2] & 0xFF) << 16) | (sum[3] << 24);
    }
  },

  /** Hashes UTF-16 code units, and mixes the result as a signed number. */
  FNV1_32 {
    @Override
    public int of(String key) {
      int hash = 0x811C9DC5;
      for (int i = 0; i < key.length(); i++) {
        hash = (hash ^ key.charAt(i)) * 16777619;
      }
      hash += hash << 13;
      hash ^= hash >> 7;
      hash += hash << 3;
      hash ^= hash >> 17;
      hash += hash << 5;
      return Math.abs(hash); // never MIN_VALUE, because the last XOR cleared the top bit
    }
  },

  /** As twemproxy has it: only 32 bits, signed bytes, and 0 for an empty key. */
  FNV1A_64 {
    @Override
    public int of(String key) {
      int hash = 0x84222325;
      for (byte signed : key.getBytes(UTF_8)) {
        hash = (hash ^ signed) * 0x1B3;
      }
      return key.isEmpty() ? 0 : hash;
    }
  },

  CRC32 {
    @Override
    public int of(String key) {
      var sum = new CRC32();
      sum.update(key.getBytes(UTF_8));
      return (int) sum.getValue();
    }
  };

  private static final ThreadLocal<MessageDigest> DIGEST = ThreadLocal.withInitial(KeyHash::newDigest);

  /** The key must be valid Unicode. */
  public abstract int of(String key);

  /** Finds one by its name in the IDL. */
  public static Optional<KeyHash> named(String name) {
    return Arrays.stream(values())
      .filter(hash -> hash.name().toLowerCase(Locale.ROOT).equals(name))
      .findAny();
  }

  long highest() {
    return this == FNV1_32 ? Integer.MAX_VALUE : 0xFFFFFFFFL;
  }

  private static MessageDigest newDigest() {
    try {
      return MessageDigest.getInstance("MD5");
    } catch (NoSuchAlgorithmException e) {
      throw new IllegalStateException("This JVM has no MD5. Use Client.lookup, or another algorithm.", e);
    }
  }
}
