import { query } from "../../../origin";

export const generateStaticParams = () => [];
export const revalidate = 1;

export default async function Page({ params }) {
  const { id } = await params;
  return <main>{await query(id)}</main>;
}
