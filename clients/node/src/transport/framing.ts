// gRPC's messages on a stream of bytes: each has a flag and its length before it.

const PREFIX_BYTES = 5;
const MAX_MESSAGE_BYTES = 64 << 20;

export function frame(message: Buffer): Buffer {
  const framed = Buffer.allocUnsafe(PREFIX_BYTES + message.length);
  framed[0] = 0;
  framed.writeUInt32BE(message.length, 1);
  framed.set(message, PREFIX_BYTES);
  return framed;
}

export class Unframer {
  /** The start of a message. It is joined only once there is enough, so each byte is copied once. */
  #chunks: Buffer[] = [];
  #length = 0;
  #needed = PREFIX_BYTES;

  /** Throws if the bytes are not gRPC's. */
  push(chunk: Buffer, onMessage: (message: Buffer) => void): void {
    let bytes = chunk;
    if (this.#length > 0) {
      this.#chunks.push(chunk);
      this.#length += chunk.length;
      if (this.#length < this.#needed) return;
      bytes = Buffer.concat(this.#chunks, this.#length);
    }
    let at = 0;
    while (bytes.length - at >= (this.#needed = framedLength(bytes, at))) {
      onMessage(bytes.subarray(at + PREFIX_BYTES, (at += this.#needed)));
    }
    this.#length = bytes.length - at;
    this.#chunks = this.#length > 0 ? [bytes.subarray(at)] : [];
  }
}

/** Of the message at `at`, as far as it is known. */
function framedLength(bytes: Buffer, at: number): number {
  if (bytes.length - at < PREFIX_BYTES) return PREFIX_BYTES;
  const length = bytes.readUInt32BE(at + 1);
  if (bytes[at] !== 0) throw new Error("it is compressed");
  if (length > MAX_MESSAGE_BYTES) throw new Error(`it has ${length} bytes, which is over 64 MiB`);
  return PREFIX_BYTES + length;
}
