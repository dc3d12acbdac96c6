import { read, wrap } from "../../read";

export default async function Page() {
  // The second read shows the test that the first has begun.
  const [text] = await Promise.all([wrap("a"), read("mark")]);
  return <main>{text}</main>;
}
