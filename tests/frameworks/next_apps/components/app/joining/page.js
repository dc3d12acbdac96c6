import { read } from "../../read";

export default async function Page() {
  // The second read shows the test that the first has begun.
  const [text] = await Promise.all([read("a"), read("mark")]);
  return <main>{text}</main>;
}
