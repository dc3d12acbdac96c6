import { cached, query } from "../../origin";

export default async function Page({ searchParams }) {
  const { id } = await searchParams;
  return <main>{await query(id, cached(id))}</main>;
}
