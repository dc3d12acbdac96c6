import { read } from "../../../read";

export const generateStaticParams = () => [{ id: "built" }];

// The pages /function/a.1 and /function/a.2 read the same entry. Their shell is empty.
export default async function Page({ params }) {
  const { id } = await params;
  return <main>{await read(id.split(".")[0])}</main>;
}
